-- What Wireshark gives its plugins, which must run on Lua 5.2 to 5.4.
std = "min"
read_globals = {
    "base", "Dissector", "DissectorTable", "ENC_UTF_8", "expert", "NSTime", "Proto", "ProtoExpert", "ProtoField",
}
