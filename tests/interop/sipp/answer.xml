<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!-- Answers a MESSAGE, or takes part in a session until its BYE. -->
<scenario name="answer">
  <recv request="INVITE" optional="true" next="session"/>
  <recv request="MESSAGE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <nop next="end"/>

  <label id="session"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=message 9 TCP/MSRP *
    a=accept-types:application/vnd.3gpp.mcdata-signalling application/vnd.3gpp.mcdata-payload
    a=path:msrp://[local_ip]:9/[service];tcp
    a=setup:active
  ]]></send>
  <recv request="ACK"/>
  <nop><action><log message="joined"/></action></nop>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <nop><action><log message="left"/></action></nop>
  <label id="end"/>
</scenario>
