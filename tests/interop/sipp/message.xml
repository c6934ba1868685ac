<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!-- Sends the file "body" as short data, and logs the status and the warning. -->
<scenario name="message">
  <send retrans="500"><![CDATA[
    MESSAGE sip:mcdata@lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:mcdata@lab.example>
    CSeq: 1 MESSAGE
    Accept-Contact: *;+g.3gpp.mcdata.sds;require;explicit
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds";require;explicit
    P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.sds
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    [file name="body"]
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="202" optional="true" next="end"><action><log message="202"/></action></recv>
  <recv response="404"><action>
    <ereg regexp="[0-9]{3} [a-z ]+.$" search_in="hdr" header="Warning:" check_it="true" assign_to="warning"/>
    <log message="404 [$warning]"/>
  </action></recv>
  <label id="end"/>
</scenario>
