<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!-- Watches the user's affiliations, and stops. -->
<scenario name="subscribe">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:mcdata@lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>
    CSeq: 1 SUBSCRIBE
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata
    Event: presence
    Expires: 600
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    [file name="body"]
  ]]></send>
  <recv response="200" rrs="true"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="sip:all@lab.example" search_in="body" check_it="true" assign_to="group"/>
    <log message="[$group]"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SUBSCRIBE [next_url] SIP/2.0
    [routes]
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>[peer_tag_param]
    CSeq: 2 SUBSCRIBE
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    Event: presence
    Expires: 0
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="terminated" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="state"/>
    <log message="[$state]"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
