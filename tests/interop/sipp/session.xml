<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!-- Starts the session that the file "body" asks for, and ends it. -->
<scenario name="session">
  <send retrans="500"><![CDATA[
    INVITE sip:mcdata@lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>
    CSeq: 1 INVITE
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    Accept-Contact: *;+g.3gpp.mcdata.sds;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds";require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.sds
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    [file name="body"]
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg regexp="isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="focus"/>
    <ereg regexp="a=path:msrp://[^;]*" search_in="body" check_it="true" assign_to="path"/>
    <log message="[$focus] [$path]"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    [routes]
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>[peer_tag_param]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    [routes]
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>[peer_tag_param]
    CSeq: 2 BYE
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
