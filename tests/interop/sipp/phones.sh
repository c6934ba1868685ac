# shellcheck shell=bash
# SIPp as MCData phones. The bodies are written here from the tables of TS 24.282 clause 15, and
# what the phones receive is compared with them byte for byte.
# shellcheck source=tests/interop/lib.sh
. "$ROOT/tests/interop/lib.sh"
need_apt sip-tester kamailio tshark iproute2
# A network of its own, where no privilege is needed to capture.
own_network

SCENARIOS=$ROOT/tests/interop/sipp
RUN=0

# A date, a Conversation ID, and a Message ID but for its last octet.
HEAD='\x00\x65\x53\xf1\x00\x10\x11\x12\x13\x14\x15\x16\x17\x18\x19\x1a\x1b\x1c\x1d\x1e\x1f'
HEAD+='\x30\x31\x32\x33\x34\x35\x36\x37\x38\x39\x3a\x3b\x3c\x3d\x3e'
GROUP_SDS="\x01$HEAD\x01"
PRIVATE_SDS="\x01$HEAD\x02\x81" # asks for DELIVERY
DELIVERED="\x05\x02$HEAD\x02"
# One BINARY payload of 1,024 octets: every value, four times.
PAYLOAD='\x03\x01\x78\x04\x01\x02'$(for _ in 1 2 3 4; do printf '\\x%02x' {0..255}; done)
SDP='v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=message 9 TCP/MSRP *\r\n'
SDP+='a=accept-types:application/vnd.3gpp.mcdata-signalling application/vnd.3gpp.mcdata-payload\r\n'
SDP+='a=path:msrp://127.0.0.1:9/caller;tcp\r\na=setup:actpass\r\na=sendrecv\r\n'

# Starts a fresh server, whose SIP address becomes $SERVER.
start_server() {
    RUN=$((RUN + 1))
    start "server-$RUN" "$MBCAST" serve --lab --free-ports --data "$SCRATCH/data-$RUN"
    wait_for test -s "$SCRATCH/data-$RUN/addresses.json"
    # shellcheck disable=SC2034 # for the scripts that source this one
    SERVER=$(python3 -c 'import json, sys; print(json.load(sys.stdin)["sip"])' <"$SCRATCH/data-$RUN/addresses.json")
}

# part SUBTYPE CONTENT: a body part, with CONTENT's escapes expanded.
part() {
    printf -- '--part\r\nContent-Type: application/%s\r\n\r\n%b\r\n' "$1" "$2"
}

# info REQUEST-TYPE [URI]
info() {
    local params=${1:+<request-type>$1</request-type>}
    params+=${2:+<mcdata-request-uri type=\"Normal\"><mcdataURI>$2</mcdataURI></mcdata-request-uri>}
    part vnd.3gpp.mcdata-info+xml \
        "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\"><mcdata-Params>$params</mcdata-Params></mcdatainfo>"
}

# to USER
to() {
    part resource-lists+xml "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">
        <list><entry uri=\"sip:$1@lab.example\"/></list></resource-lists>"
}

# short_data SIGNALLING
short_data() {
    part vnd.3gpp.mcdata-signalling "$1"
    part vnd.3gpp.mcdata-payload "$PAYLOAD"
}

# sipp_as USER SCENARIO NAME [OPTION...]: user N is at 127.0.1.N, and its log is NAME.said.
sipp_as() {
    cd "$FOLDER" || exit
    exec sipp "$TARGET_ADDRESS" -sf "$SCENARIOS/$2.xml" -s "$1" -t "$TRANSPORT" -m 1 -nostdin \
        -i "127.0.1.${1#user}" -p "$(free_port)" -ci 127.0.0.1 -mi 127.0.0.1 -bind_local -timeout 120 -timeout_error \
        -trace_logs -log_file "$3.said" -trace_err -error_file "$SCRATCH/$3-errors-$RUN.log" "${@:4}"
}

# call USER SCENARIO WORDS: runs it with the parts on standard input; it must log WORDS.
call() {
    { cat; printf -- '--part--\r\n'; } >"$FOLDER/body"
    (sipp_as "$1" "$2" call -recv_timeout 30000) >"$SCRATCH/call.log" 2>&1 || fail "$2 by $1 failed"
    grep -q "$3" "$FOLDER/call.said" || fail "$2 by $1 logged '$(cat "$FOLDER/call.said")', not '$3'"
}

# capture USER: records what is sent to the phone.
capture() {
    exec dumpcap -q -i lo -P -f "dst host 127.0.1.${1#user}" -w - >"$FOLDER/$1.seen"
}

# received USER BYTES: whether the phone got BYTES, whose escapes are expanded. SIPp's own trace
# stops at a zero byte, so this looks in a capture; on loopback a message is one packet.
received() {
    printf '%b' "$2" | python3 -c \
        'import sys; sys.exit(sys.stdin.buffer.read() not in open(sys.argv[1], "rb").read())' "$FOLDER/$1.seen"
}

# exercise TRANSPORT ADDRESS: the phones use SIPp's transport mode TRANSPORT towards ADDRESS.
exercise() {
    TRANSPORT=$1 TARGET_ADDRESS=$2 FOLDER=$SCRATCH/phones-$RUN
    mkdir "$FOLDER"
    local user
    for user in user1 user2 user3; do
        start "capture-$user-$RUN" capture $user
        wait_for test -s "$FOLDER/$user.seen"
        start "$user-$RUN" sipp_as $user register $user -oocsf "$SCENARIOS/answer.xml"
        wait_for grep -q registered "$FOLDER/$user.said"
    done

    call user1 message 202 < <(info group-sds sip:all@lab.example; short_data "$GROUP_SDS")
    for user in user2 user3; do
        wait_for received $user "\r\n\r\n$GROUP_SDS\r\n--"
        wait_for received $user "\r\n\r\n$PAYLOAD\r\n--"
        received $user "<mcdataURI>sip:$user@lab.example</mcdataURI>" || fail "$user is not named as the recipient"
    done

    call user1 message 202 < <(info one-to-one-sds; to user2; short_data "$PRIVATE_SDS")
    wait_for received user2 "\r\n\r\n$PRIVATE_SDS\r\n--"
    call user2 message 202 < <(to user1; part vnd.3gpp.mcdata-signalling "$DELIVERED")
    wait_for received user1 "\r\n\r\n$DELIVERED"

    call user9 message '404 141 ' < <(info group-sds sip:all@lab.example; short_data "$GROUP_SDS")
    call user1 subscribe terminated < <(info '' sip:user1@lab.example)
    call user1 session isfocus < <(part sdp "$SDP"; info group-sds-session sip:all@lab.example)
    for user in user2 user3; do
        wait_for grep -q left "$FOLDER/$user.said"
    done

    ! received user1 "$GROUP_SDS" || fail "the sender got its own message"
    ! received user3 "$PRIVATE_SDS" || fail "a third user got a one-to-one message"
    echo "ok: short data, a report, a refusal, a subscription and a session with SIPp in mode $TRANSPORT"
}
