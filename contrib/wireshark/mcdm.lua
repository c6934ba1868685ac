-- Wireshark dissector for what MCData sends on an MBMS bearer: subchannel control in RTCP packets
-- named MCDM, and MSRP in RTP. Bare clause numbers are those of 3GPP TS 24.582 V18.2.0.
-- See docs/wireshark.md.

local mcdm = Proto("mcdm", "MCData MBMS subchannel control")

local malformed = ProtoExpert.new("mcdm.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
mcdm.experts = { malformed }

local SUBCHANNEL, TMGI, GROUP, MONITORING = 0, 1, 2, 3
local FIELD_NAMES = { -- 11.2.3.1
    [SUBCHANNEL] = "MBMS Subchannel", [TMGI] = "TMGI", [GROUP] = "MCData Group ID", [MONITORING] = "Monitoring State",
}
local SUBTYPES = { -- 11.2.2
    [0] = "Map Group To Bearer", "Unmap Group To Bearer", "Application Paging", "Bearer Announcement",
}
local MANDATORY = { [0] = { GROUP, TMGI, SUBCHANNEL }, { GROUP }, { GROUP }, { TMGI } } -- 11.2.4 to 11.2.7

local f = {
    subtype = ProtoField.uint8("mcdm.subtype", "Subtype", base.DEC, SUBTYPES, 0x1f),
    field = ProtoField.uint8("mcdm.field", "Field", base.DEC, FIELD_NAMES),
    value = ProtoField.bytes("mcdm.value", "Value"),
    group = ProtoField.string("mcdm.group", "MCData Group ID"),
    tmgi = ProtoField.bytes("mcdm.tmgi", "TMGI"),
    service_id = ProtoField.uint24("mcdm.service_id", "MBMS Service ID", base.HEX),
    plmn = ProtoField.string("mcdm.plmn", "MCC-MNC"),
    line = ProtoField.uint8("mcdm.line", "Application m-line", base.DEC, nil, 0xf0),
    version = ProtoField.uint8("mcdm.ip_version", "IP version", base.DEC, { [0] = "IPv4", "IPv6" }, 0xf0),
    port = ProtoField.uint32("mcdm.port", "Media port"),
    ipv4 = ProtoField.ipv4("mcdm.ipv4", "IP address"),
    ipv6 = ProtoField.ipv6("mcdm.ipv6", "IP address"),
    monitoring = ProtoField.uint8("mcdm.monitoring", "Monitoring", base.DEC, { [0] = "inactive", "active" }),
}
mcdm.fields = f

-- Each shows a field's value, and returns whether it is well formed.
local SHOW = {}

SHOW[GROUP] = function(tree, value) -- 11.2.3.2
    tree:add(f.group, value)
    return true
end

SHOW[SUBCHANNEL] = function(tree, value) -- 11.2.3.3
    local version = value:len() > 6 and value:bitfield(8, 4)
    if value:len() ~= ({ [0] = 10, 22 })[version] then return false end
    tree:add(f.line, value(0, 1))
    tree:add(f.version, value(1, 1))
    tree:add(f.port, value(2, 4))
    tree:add(version == 0 and f.ipv4 or f.ipv6, value(6))
    return true
end

SHOW[TMGI] = function(tree, value) -- 11.2.3.4; TS 24.008 10.5.6.13, where the network is optional
    if value:len() ~= 3 and value:len() ~= 6 then return false end
    tree:add(f.tmgi, value)
    tree:add(f.service_id, value(0, 3))
    if value:len() == 6 then
        local plmn = value(3):bytes():tohex():gsub("(.)(.)(.)(.)(.)(.)", "%2%1%4-%6%5%3"):gsub("F$", "")
        tree:add(f.plmn, value(3), plmn)
    end
    return true
end

SHOW[MONITORING] = function(tree, value) -- 11.2.3.5
    if value:len() ~= 1 then return false end
    tree:add(f.monitoring, value)
    return true
end

local HEADER = 12

-- Is given the whole RTCP packet (11.1.2).
function mcdm.dissector(tvb, pinfo, root)
    local subtype = tvb(0, 1):bitfield(3, 5)
    local name = SUBTYPES[subtype] or "Unknown subtype"
    local tree = root:add(mcdm, tvb()):append_text(": " .. name)
    tree:add(f.subtype, tvb(0, 1))
    pinfo.cols.info:append(" [" .. name .. "]")
    if not SUBTYPES[subtype] then return tvb:len() end -- 11.2.8

    local offset, seen = HEADER, {}
    while offset < tvb:len() do -- 11.1.3
        local id = tvb(offset, 1):uint()
        local start = offset + (id < 192 and 2 or 3)
        local size = start <= tvb:len() and tvb(offset + 1, start - offset - 1):uint()
        if not size or start + size > tvb:len() then
            tree:add_proto_expert_info(malformed, "The packet ends inside a field; it may be encrypted")
            return tvb:len()
        end
        local item = tree:add(f.field, tvb(offset, 1))
        item:set_len(start + size - offset)
        seen[id] = size > 0 and SHOW[id] and SHOW[id](item, tvb(start, size))
        if not seen[id] and size > 0 then item:add(f.value, tvb(start, size)) end
        if not seen[id] and SHOW[id] then item:add_proto_expert_info(malformed, "Wrong length") end
        offset = math.ceil((start + size) / 4) * 4
    end
    for _, id in ipairs(MANDATORY[subtype]) do
        if not seen[id] then tree:add_proto_expert_info(malformed, FIELD_NAMES[id] .. " is missing") end
    end
    return tvb:len()
end

DissectorTable.get("rtcp.app.name"):add("MCDM", mcdm)

local bearer = Proto("mcdata_rtp", "MCData MSRP in RTP")
local rtp, rtcp, msrp = Dissector.get("rtp"), Dissector.get("rtcp"), Dissector.get("msrp")

local function has(tvb, offset, text)
    return tvb:len() >= offset + #text and tvb:raw(offset, #text) == text
end

function bearer.dissector(tvb, pinfo, tree)
    return has(tvb, 0, "MSRP ") and msrp:call(tvb, pinfo, tree) or 0
end

-- The payload type is one of the dynamic ones, and the announcement that says which may be missing.
local payload_types = DissectorTable.get("rtp.pt")
for payload_type = 96, 127 do
    if not payload_types:get_dissector(payload_type) then payload_types:add(payload_type, bearer) end
end

-- Subchannels are on any port, so their packets are known by their content.
bearer:register_heuristic("udp", function(tvb, pinfo, tree)
    if tvb:len() < HEADER or tvb(0, 1):bitfield(0, 2) ~= 2 then return false end
    local is_control = tvb(1, 1):uint() == 204 and has(tvb, 8, "MCDM")
    local inner = is_control and rtcp or has(tvb, HEADER, "MSRP ") and rtp
    if inner then inner:call(tvb, pinfo, tree) end
    return inner and true or false
end)
