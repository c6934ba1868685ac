-- Wireshark dissector for the MCData binary messages in SIP and MSRP bodies.
-- Bare clause numbers are those of 3GPP TS 24.282 V18.5.0. See docs/wireshark.md.

local mcdata = Proto("mcdata", "MCData binary message")

local malformed = ProtoExpert.new("mcdata.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
local reserved = ProtoExpert.new("mcdata.reserved", "Reserved value", expert.group.PROTOCOL, expert.severity.WARN)
local unknown = ProtoExpert.new("mcdata.unknown", "Unknown element", expert.group.UNDECODED, expert.severity.WARN)
mcdata.experts = { malformed, reserved, unknown }

local fields = {}

local function field(kind, name, label, ...)
    local made = ProtoField[kind]("mcdata." .. name, label, ...)
    fields[#fields + 1] = made
    return made
end

-- An element has `show(tree, range, summary)`, and a `size` unless a length of two octets leads it.

local function plain(kind, name, label, size)
    local shown = field(kind, name, label)
    return { size = size, show = function(tree, range) tree:add(shown, range) end }
end

local function text(name, label)
    local shown = field("string", name, label)
    return { show = function(tree, range) tree:add_packet_field(shown, range, ENC_UTF_8) end }
end

-- One octet, or with `half` its low four bits. Values without a name are reserved (15.2.1).
local function coded(name, label, names, half)
    local shown = field("uint8", name, label, base.DEC, names, half and 0x0f or nil)
    local function show(tree, range, summary)
        local item, value = tree:add(shown, range), names[range:uint() % (half and 16 or 256)]
        if not value then
            item:add_proto_expert_info(reserved)
        elseif summary then
            summary[#summary + 1] = value
        end
    end
    return { size = 1, show = show }
end

local f_time = field("absolute_time", "time", "Date and time", base.UTC)
local time = { -- 15.2.8
    size = 5,
    show = function(tree, range) tree:add(f_time, range, NSTime.new(range:uint64():tonumber(), 0)) end,
}

local conversation = plain("guid", "conversation_id", "Conversation ID", 16) -- 15.2.9
local message_id = plain("guid", "message_id", "Message ID", 16) -- 15.2.10
local in_reply_to = plain("guid", "in_reply_to", "InReplyTo message ID", 16) -- 15.2.11
local application = plain("uint8", "application_id", "Application ID", 1) -- 15.2.7
local count = plain("uint8", "payloads", "Number of payloads", 1) -- 15.2.12
local group = text("group", "MCData group ID") -- 15.2.14
local sender = text("sender", "Sender MCData user ID") -- 15.2.15
local recipient = text("recipient", "Recipient MCData user ID")
local originator = text("originator", "Originating MCData user ID")
local metadata = text("metadata", "Metadata") -- 15.2.17
local location = plain("bytes", "user_location", "User location") -- 15.2.25
local organization = text("organization", "Organization name") -- 15.2.26
local container = text("application_metadata", "Application metadata container") -- 15.2.28
-- Table 15.1.7.1-1 gives it 32 octets with its identifier.
local security = plain("bytes", "security", "Security parameters", 31)

local sds_request = coded("sds_request", "SDS disposition request type", -- 15.2.3
    { "DELIVERY", "READ", "DELIVERY AND READ" }, true)
local fd_request = coded("fd_request", "FD disposition request type", -- 15.2.4
    { "FILE DOWNLOAD COMPLETED UPDATE" }, true)
local sds_disposition = coded("sds_disposition", "SDS disposition notification type", -- 15.2.5
    { "UNDELIVERED", "DELIVERED", "READ", "DELIVERED AND READ", "DISPOSITION PREVENTED BY SYSTEM" })
local fd_disposition = coded("fd_disposition", "FD disposition notification type", { -- 15.2.6
    "FILE DOWNLOAD REQUEST ACCEPTED", "FILE DOWNLOAD REQUEST REJECTED", "FILE DOWNLOAD COMPLETED",
    "FILE DOWNLOAD DEFERRED",
})
local mandatory = coded("mandatory", "Mandatory download", { "MANDATORY DOWNLOAD" }, true) -- 15.2.16
local notification = coded("notification", "Notification type", -- 15.2.18
    { "FILE EXPIRED UNAVAILABLE TO DOWNLOAD", "FILE DELETED UNAVAILABLE TO DOWNLOAD" })
local query = coded("data_query", "Data query type", { "REMAINING AMOUNT OF DATA" }, true) -- 15.2.19
local release = coded("release", "Comm release information type", -- 15.2.20
    { "INTENT TO RELEASE", "EXTENSION REQUEST", "EXTENSION RESPONSE", "AUTH USER RELEASE REQ" })
local extension = coded("extension_response", "Extension response type", -- 15.2.21
    { "ACCEPTED", "REJECTED" }, true)
local termination = coded("termination", "Termination information type", { -- 15.2.22
    "TERMINATION REQUEST", "TERMINATION RESPONSE", "TRANSMISSION STOPPED", "INTENT TO RELEASE COMM OVER HTTP",
    "EXTENSION REQUEST FOR COMM OVER HTTP", "EXTENSION RESPONSE FOR COMM OVER HTTP",
    "AUTH USER TERMINATION REQUEST FOR COMM OVER HTTP",
})
local released = coded("release_response", "Release response type", -- 15.2.23
    { "RELEASE SUCCESS", "RELEASE FAILED" }, true)

-- A content type in the first octet, then data that is shown as `forms` says for that type.
local function typed(label, kind, forms, otherwise)
    local function show(tree, range)
        local inner = tree:add(range, label)
        kind.show(inner, range(0, 1))
        if range:len() > 1 then
            local form = forms[range(0, 1):uint()] or otherwise
            local fits = (form.size or range:len() - 1) == range:len() - 1
            if not fits then
                inner:add_proto_expert_info(malformed, ("This content has %d octets"):format(form.size))
                form = otherwise
            end
            form.show(inner, range(1))
        end
    end
    return { show = show }
end

local application_name = text("extended_application_id", "Extended application ID data")
local extended = typed("Extended application ID", -- 15.2.24
    coded("extended_application_type", "Content type", { "TEXT", "URI" }), {}, application_name)

local f_latitude = field("double", "payload.latitude", "Latitude")
local f_longitude = field("double", "payload.longitude", "Longitude")
local f_altitude = field("int32", "payload.altitude", "Altitude in metres")
local point = { -- TS 23.032 6.1: a sign and a magnitude, then a two's complement
    size = 6,
    show = function(tree, range)
        local north = range:bitfield(0, 1) == 0 and 1 or -1
        tree:add(f_latitude, range(0, 3), north * range:bitfield(1, 23) * 90 / 2 ^ 23)
        tree:add(f_longitude, range(3, 3), range(3, 3):int() * 360 / 2 ^ 24)
    end,
}
local altitude = { -- TS 23.032 6.3
    size = 2,
    show = function(tree, range)
        tree:add(f_altitude, range, (range:bitfield(0, 1) == 0 and 1 or -1) * range:bitfield(1, 15))
    end,
}
local words, url = text("payload.text", "Text"), text("payload.url", "URL")
local stamp = text("payload.timestamp", "Timestamp")
local timestamp = { -- its length comes first
    show = function(tree, range)
        if range:len() > 1 then stamp.show(tree, range(1)) end
    end,
}
local payload = typed("Payload", -- 15.2.13
    coded("payload.type", "Content type", {
        "TEXT", "BINARY", "HYPERLINKS", "FILEURL", "LOCATION", "ENHANCED STATUS", "Interworking",
        "LOCATION ALTITUDE", "LOCATION TIMESTAMP",
    }),
    { [1] = words, [3] = url, [4] = url, [5] = point, [8] = altitude, [9] = timestamp },
    plain("bytes", "payload.data", "Data"))

-- TS 33.180 8.5.4.1, after the message type. Nothing marks whether the optional signalling
-- algorithm is there, so it is taken to be absent.
local PROTECTED = {
    time, plain("uint32", "protected.id", "Payload ID", 4),
    plain("uint8", "protected.sequence", "Payload sequence number", 1),
    plain("uint8", "protected.algorithm", "Payload algorithm", 1), plain("bytes", "protected.iv", "IV", 16),
    plain("bytes", "protected.key_id", "DPPK-ID", 4),
}
local opaque = plain("bytes", "secured", "Secured content")

local show_message

local function nested(label)
    return { show = function(tree, range) show_message(tree:add(range, label), range, true) end }
end

local secured, deferred = nested("Security parameters and Payload"), nested("Deferred FD signalling payload")

-- Clause 15.1: by message type, the mandatory elements in order, and the optional ones by IEI.
-- An IEI of half an octet is given with a low half of zero.
local MESSAGES = {
    [1] = { "SDS SIGNALLING PAYLOAD", { time, conversation, message_id }, {
        [0x21] = in_reply_to, [0x22] = application, [0x80] = sds_request, [0x7d] = extended, [0x7e] = location,
        [0x51] = sender, [0x53] = container,
    } },
    [2] = { "FD SIGNALLING PAYLOAD", { time, conversation, message_id }, {
        [0x21] = in_reply_to, [0x22] = application, [0x90] = fd_request, [0xa0] = mandatory, [0x78] = payload,
        [0x79] = metadata, [0x7d] = extended, [0x7e] = location, [0x51] = sender, [0x53] = container,
    } },
    [3] = { "DATA PAYLOAD", { count }, { [0x7a] = secured, [0x78] = payload } },
    [5] = { "SDS NOTIFICATION", { sds_disposition, time, conversation, message_id },
        { [0x22] = application, [0x7d] = extended, [0x51] = sender } },
    [6] = { "FD NOTIFICATION", { fd_disposition, time, conversation, message_id },
        { [0x22] = application, [0x7d] = extended, [0x51] = sender } },
    [7] = { "SDS OFF-NETWORK MESSAGE", { time, count, conversation, message_id, sender }, {
        [0x21] = in_reply_to, [0x22] = application, [0x80] = sds_request, [0x23] = security, [0x7b] = group,
        [0x7c] = recipient, [0x78] = payload, [0x7d] = extended, [0x7e] = location,
    } },
    [8] = { "SDS OFF-NETWORK NOTIFICATION", { sds_disposition, time, conversation, message_id, sender },
        { [0x22] = application, [0x7d] = extended } },
    [9] = { "FD NETWORK NOTIFICATION", { notification, time, conversation, message_id },
        { [0x22] = application, [0x7d] = extended } },
    [10] = { "COMMUNICATION RELEASE", { release }, { [0xb0] = query, [0xc0] = extension } },
    [11] = { "DEFERRED DATA REQUEST", {}, {} },
    [12] = { "DEFERRED DATA RESPONSE", { count },
        { [0x7a] = secured, [0x78] = payload, [0x7b] = group, [0x52] = deferred } },
    [13] = { "FD HTTP TERMINATION", { conversation, message_id, termination },
        { [0x22] = application, [0xc0] = extension, [0xd0] = released, [0x78] = payload, [0x7d] = extended } },
    [17] = { "GROUP EMERGENCY ALERT", { group, originator }, { [0x7f] = organization, [0x7e] = location } },
    [18] = { "GROUP EMERGENCY ALERT ACK", { group, originator, sender }, {} },
    [19] = { "GROUP EMERGENCY ALERT CANCEL", { group, originator }, {} },
    [20] = { "GROUP EMERGENCY ALERT CANCEL ACK", { group, originator, sender }, {} },
}

local names = {}
for code, message in pairs(MESSAGES) do
    names[code] = message[1]
end
local f_authenticated = field("bool", "authenticated", "Authenticated", 8, nil, 0x80) -- 15.2.2
local f_protected = field("bool", "protected", "Protected", 8, nil, 0x40)
local f_type = field("uint8", "type", "Message type", base.DEC, names, 0x3f)
mcdata.fields = fields

-- Shows the value at `offset`. Returns the offset after it, or nothing if the message ends first.
local function show_element(tree, range, offset, element, summary)
    local size = element.size
    if not size and offset + 2 <= range:len() then
        size, offset = range(offset, 2):uint(), offset + 2
    end
    if not size or offset + size > range:len() then
        tree:add_proto_expert_info(malformed, "The message ends inside an element")
        return nil
    elseif size == 0 then
        tree:add_proto_expert_info(malformed, "An element is empty")
    else
        element.show(tree, range(offset, size), summary)
    end
    return offset + size
end

-- Returns the words that sum the message up. A message inside another holds no further one.
function show_message(tree, range, is_inner)
    local first = range(0, 1)
    tree:add(f_authenticated, first)
    tree:add(f_protected, first)
    local item, message = tree:add(f_type, first), MESSAGES[first:uint() % 64]
    local summary, is_secured = { message and message[1] or "Reserved type" }, first:uint() >= 0x40
    if not message and not (is_secured and is_inner) then
        item:add_proto_expert_info(reserved)
        return summary
    end
    local offset = 1
    -- The fields of an authenticated message (TS 33.180 8.5.5) have no identifiers to tell them by.
    for _, element in ipairs(first:uint() >= 0x80 and {} or is_secured and PROTECTED or message[2]) do
        offset = offset and show_element(tree, range, offset, element, summary)
    end
    if is_secured then
        summary[#summary + 1] = "secured"
        if offset and offset < range:len() then opaque.show(tree, range(offset)) end
        return summary
    end
    while offset and offset < range:len() do
        local iei = range(offset, 1):uint()
        local is_half = iei >= 0x80
        local element = message[3][is_half and iei - iei % 16 or iei]
        if not element or (is_inner and (element == secured or element == deferred)) then
            tree:add(range(offset), ("Unknown element 0x%02x"):format(iei)):add_proto_expert_info(unknown)
            -- Only an element of half an octet has a length that is known without knowing it.
            offset = is_half and offset + 1
        else
            offset = show_element(tree, range, is_half and offset or offset + 1, element, summary)
        end
    end
    return summary
end

function mcdata.dissector(tvb, pinfo, tree)
    if tvb:len() == 0 then return 0 end
    local item = tree:add(mcdata, tvb())
    local summary = table.concat(show_message(item, tvb()), ", ")
    item:append_text(": " .. summary)
    pinfo.cols.info:append(" [" .. summary .. "]")
    return tvb:len()
end

local media_types = DissectorTable.get("media_type")
media_types:add("application/vnd.3gpp.mcdata-signalling", mcdata)
media_types:add("application/vnd.3gpp.mcdata-payload", mcdata)
