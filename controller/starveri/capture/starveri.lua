-- StarVeri for Wireshark: the label, the AUTH option, the baselines' options and the probe.
-- Wireshark lets no plug-in take a hop-by-hop option, so this runs after its own dissectors.

local starveri = Proto("starveri", "StarVeri")

local PREFIX, LABEL_KIND = 0xfd53, 1
local HOP_BY_HOP, PROBE, SEALED = 0, 253, 254
local AUTH, EPIC, EPIC_SCHEME = 0x3e, 0x1e, 4
local BASELINES = { "opt", "icing", "alibi" }
local NO_LIMIT_US, WRAP_US = 4294967295, 4294967296

local fields = {}
for _, row in ipairs({
    { "label.stop", ProtoField.uint16, "Next checkpoint" },
    { "label.leg", ProtoField.int16, "Leg (-1 is the uplink)" },
    { "label.session", ProtoField.uint32, "Session" },
    { "source.time_us", ProtoField.uint32, "Time (us)" },
    { "source.mac", ProtoField.bytes, "MAC" },
    { "first.time_us", ProtoField.uint32, "Time (us)" },
    { "first.mac", ProtoField.bytes, "MAC" },
    { "relay.id", ProtoField.uint32, "Relay" },
    { "relay.limit_us", ProtoField.uint32, "Limit of the leg to it (us)" },
    { "relay.time_us", ProtoField.uint32, "Time (us)" },
    { "relay.mac", ProtoField.bytes, "MAC" },
    { "last.time_us", ProtoField.uint32, "Time (us)" },
    { "last.mac", ProtoField.bytes, "MAC" },
    { "sealed", ProtoField.bytes, "Sealed payload" },
    { "leg_us", ProtoField.int32, "The leg took (us)" },
    { "epic.time_us", ProtoField.uint64, "Time (us)" },
    { "epic.mac", ProtoField.bytes, "Destination's MAC" },
    { "epic.satellite", ProtoField.uint16, "Satellite" },
    { "epic.proof", ProtoField.bytes, "Proof" },
    { "scheme", ProtoField.string, "Baseline" },
    { "field_bytes", ProtoField.uint16, "Bytes of its fields" },
    { "opt.data_hash", ProtoField.string, "Data's hash" },
    { "opt.pvf", ProtoField.string, "Path verification field" },
    { "opt.opv", ProtoField.string, "A satellite's OPV" },
    { "icing.node", ProtoField.uint16, "Node" },
    { "icing.proof", ProtoField.string, "Proof" },
    { "probe.nonce", ProtoField.bytes, "Nonce" },
    { "probe.inside_nodes_us", ProtoField.uint32, "Time inside nodes (us)" },
    { "probe.crossed", ProtoField.uint16, "Links crossed" },
    { "probe.node", ProtoField.uint16, "Node" },
    { "probe.mac", ProtoField.bytes, "MAC" },
}) do
    fields[row[1]] = row[2]("starveri." .. row[1], row[3])
end
starveri.fields = fields

local malformed = ProtoExpert.new(
    "starveri.malformed", "Malformed: an agent would drop it",
    expert.group.MALFORMED, expert.severity.ERROR)
local too_slow = ProtoExpert.new(
    "starveri.too_slow", "The leg took longer than its limit",
    expert.group.SECURITY, expert.severity.WARN)
starveri.experts = { malformed, too_slow }

local ipv6_version = Field.new("ipv6.version")

-- Returns the stamp's time, or nil while it is blank. A MAC that has been replaced is nil.
local function add_stamp(tree, who, time, mac, is_made, before_us, limit_us)
    tree:add(fields[who .. ".time_us"], time)
    if mac then
        tree:add(fields[who .. ".mac"], mac)
    end
    if not is_made then
        tree:append_text(" (not stamped)")
        return nil
    end
    if before_us then
        local leg_us = math.floor((time:uint() - before_us + WRAP_US / 2) % WRAP_US - WRAP_US / 2)
        local item = tree:add(fields.leg_us, time, leg_us):set_generated()
        if leg_us > limit_us then
            item:add_proto_expert_info(too_slow)
        end
    end
    return time:uint()
end

-- A stamp whose MAC follows its time, and is its own.
local function add_plain_stamp(tree, who, stamp, before_us, limit_us)
    local time, mac = stamp:range(0, 4), stamp:range(4, 4)
    return add_stamp(tree, who, time, mac, mac:uint() ~= 0, before_us, limit_us)
end

local function add_auth(tree, header)
    local length, tail = header:range(3, 1):uint(), header:range(header:len() - 4, 4)
    -- Format 1 ends in padding, where format 2 has the first satellite's time.
    local has_first = length % 16 == 4 and header:len() == length + 4
    local is_format_1 = length % 16 == 0 and header:len() == length + 8 and tail:uint() == 0x01020000
    if length < 16 or not (has_first or is_format_1) then
        return false
    end
    local source, last = header:range(4, 8), header:range(12, 8)
    local time_us = add_plain_stamp(tree:add(source, "Source"), "source", source)
    -- The last satellite writes its MAC over the first one's.
    local last_time, first_mac, last_mac = last:range(0, 4), nil, last:range(4, 4)
    local has_last = (has_first and last_time or last_mac):uint() ~= 0
    if has_first then
        if not has_last then
            first_mac, last_mac = last_mac, nil
        end
        local is_made = tail:uint() ~= 0 or (first_mac and first_mac:uint() ~= 0)
        local first = tree:add(tail, "First satellite")
        time_us = add_stamp(first, "first", tail, first_mac, is_made, time_us, NO_LIMIT_US)
    end
    for at = 20, header:len() - 20, 16 do
        local relay, limit = tree:add(fields["relay.id"], header:range(at, 4)), header:range(at + 4, 4)
        relay:add(fields["relay.limit_us"], limit)
        time_us = add_plain_stamp(relay, "relay", header:range(at + 8, 8), time_us, limit:uint())
    end
    add_stamp(tree:add(last, "Last satellite"), "last", last_time, last_mac, has_last, time_us, NO_LIMIT_US)
    return true
end

-- Its fields are cut into several options, so they are shown from a copy in hexadecimal.
local function add_baseline(tree, header)
    local scheme, hex, at = BASELINES[header:range(4, 1):uint()] or "own-scheme", "", 5
    while at + 2 <= header:len() and header:range(at, 1):uint() == AUTH do
        local length = header:range(at + 1, 1):uint()
        if at + 2 + length > header:len() then
            return false
        elseif length > 0 then
            hex = hex .. header:range(at + 2, length):bytes():tohex(true)
        end
        at = at + 2 + length
    end
    local size = math.floor(#hex / 2)
    local function part(from, bytes)
        return hex:sub(2 * from + 1, 2 * (from + bytes))
    end
    if scheme == "opt" and size >= 52 and (size - 52) % 16 == 0 then
        tree:add(fields["opt.data_hash"], header, part(0, 16))
        tree:add(fields["opt.pvf"], header, part(36, 16))
        for from = 52, size - 1, 16 do
            tree:add(fields["opt.opv"], header, part(from, 16))
        end
    elseif scheme == "icing" and size >= 13 and (size - 13) % 42 == 0 then
        for from = 13, size - 1, 42 do
            local node = tree:add(fields["icing.node"], header, tonumber(part(from + 18, 2), 16))
            node:add(fields["icing.proof"], header, part(from + 26, 12))
        end
    elseif scheme ~= "own-scheme" and not (scheme == "alibi" and size == 48) then
        return false
    end
    tree:add(fields.scheme, header:range(4, 1), scheme)
    tree:add(fields.field_bytes, header, size)
    return true
end

-- Format 1 has EPIC's fields in the first option. In format 2 that one names the scheme.
local function add_epic(tree, header)
    local start, length = 4, header:range(3, 1):uint()
    if length == 1 then
        if header:range(4, 1):uint() ~= EPIC_SCHEME then
            return add_baseline(tree, header)
        elseif header:range(5, 1):uint() ~= AUTH then
            return false
        end
        start, length = 7, header:range(6, 1):uint()
    end
    if length < 24 or (length - 24) % 5 ~= 0 or header:len() < start + length then
        return false
    end
    tree:add(fields["epic.time_us"], header:range(start, 8))
    tree:add(fields["epic.mac"], header:range(start + 8, 16))
    for at = start + 24, start + length - 5, 5 do
        local hop = tree:add(fields["epic.satellite"], header:range(at, 2))
        hop:add(fields["epic.proof"], header:range(at + 2, 3))
    end
    return true
end

local function add_probe(tree, probe)
    local crossed, nodes = probe:range(12, 2):uint(), probe:range(14, 2):uint()
    if probe:len() ~= 24 + 2 * nodes or crossed == 0 or crossed > 2 * (nodes - 1) then
        return false
    end
    tree:add(fields["probe.nonce"], probe:range(0, 8))
    tree:add(fields["probe.inside_nodes_us"], probe:range(8, 4))
    tree:add(fields["probe.crossed"], probe:range(12, 2))
    for index = 0, nodes - 1 do
        tree:add(fields["probe.node"], probe:range(16 + 2 * index, 2))
    end
    tree:add(fields["probe.mac"], probe:range(16 + 2 * nodes, 8))
    return true
end

-- What reads the part after the IPv6 header, that part's length, and the least that it can be.
local function reader_for(packet)
    local next_header = packet:range(6, 1):uint()
    if next_header == PROBE then
        return add_probe, packet:range(4, 2):uint(), 24
    elseif next_header == HOP_BY_HOP and packet:len() > 42 then
        local readers = { [AUTH] = add_auth, [EPIC] = add_epic }
        return readers[packet:range(42, 1):uint()], 8 * (packet:range(41, 1):uint() + 1), 8
    end
end

function starveri.dissector(frame, pinfo, root)
    local version = ipv6_version() -- the first: an ICMP error quotes a second packet
    if not version or frame:len() < version.offset + 40 then
        return
    end
    local packet = frame:range(version.offset)
    if packet:range(24, 2):uint() ~= PREFIX then
        return
    end
    local is_labelled = packet:range(28, 2):uint() == LABEL_KIND
    local read, length, least = reader_for(packet)
    if not is_labelled and not read then
        return
    end
    local tree = root:add(starveri, packet)
    if is_labelled then
        tree:add(fields["label.stop"], packet:range(26, 2))
        tree:add(fields["label.leg"], packet:range(30, 2))
        tree:add(fields["label.session"], packet:range(32, 4))
    end
    if not read then
        return
    elseif length < least or length > packet:range(4, 2):uint() then
        tree:add_proto_expert_info(malformed)
    elseif packet:len() < 40 + length then
        tree:append_text(" (cut short by the capture)")
    elseif not read(tree, packet:range(40, length)) then
        tree:add_proto_expert_info(malformed)
    elseif read == add_probe then
        pinfo.cols.protocol, pinfo.cols.info = "StarVeri", "Probe"
    elseif read == add_auth and packet:range(40, 1):uint() == SEALED and packet:len() > 40 + length then
        tree:add(fields.sealed, packet:range(40 + length))
        pinfo.cols.protocol, pinfo.cols.info = "StarVeri", "Sealed"
    end
end

register_postdissector(starveri)
