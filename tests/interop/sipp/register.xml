<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE scenario SYSTEM "sipp.dtd">
<!-- Logs on, and stays to be called. answer.xml takes the calls. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:lab.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@lab.example>;tag=[pid]
    Call-ID: [call_id]
    To: <sip:[service]@lab.example>
    CSeq: 1 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>
    Supported: path
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <nop><action><log message="registered"/></action></nop>
  <pause milliseconds="300000"/>
</scenario>
