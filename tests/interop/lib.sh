# shellcheck shell=bash
# Sourced by each check: a scratch folder, and processes that end when the check does.
set -euo pipefail
: "${MBCAST:?start checks with tests/interop/run}"
# shellcheck source=tests/interop/install.sh
. "$ROOT/tests/interop/install.sh"

SCRATCH=$(mktemp -d)
STARTED=()
AT_EXIT=()

fail() {
    echo "FAIL: $*" >&2
    exit 1
}

# start NAME COMMAND...: runs in the background with its output in $SCRATCH/NAME.log; $! is its id.
start() {
    local name=$1
    shift
    "$@" >"$SCRATCH/$name.log" 2>&1 &
    STARTED+=($!)
}

# at_exit COMMAND: more to undo when the check ends.
at_exit() {
    AT_EXIT+=("$1")
}

# wait_for COMMAND...: retries for up to 60 s.
wait_for() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || fail "timed out waiting for: $*"
        sleep 0.1
    done
}

# own_network: runs the check again in a network that has only a loopback, as its root. Install first.
own_network() {
    if [ -z "${OWN_NETWORK:-}" ]; then
        OWN_NETWORK=1 unshare --map-root-user --net "$0"
        exit
    fi
    ip link set lo up
}

# For tshark: it claims these protocols' ports, which the kernel may hand to any connection.
# shellcheck disable=SC2034
NOT_BY_PORT=(--disable-protocol={ams,cbsp,ecatf,enip,irc,pcp,pmproxy})

port_open() {
    (exec 3<>"/dev/tcp/127.0.0.1/$1")
}

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

finish() {
    local status=$? id step log
    set +e
    for id in "${STARTED[@]}"; do kill "$id" 2>/dev/null; done
    for id in "${STARTED[@]}"; do
        timeout 10 tail --pid "$id" -s 0.05 -f /dev/null || kill -9 "$id"
    done
    for step in "${AT_EXIT[@]}"; do eval "$step"; done
    if [ $status != 0 ]; then
        for log in "$SCRATCH"/*.log; do [ -s "$log" ] && tail -v -n 30 "$log" >&2; done
    fi
    rm -rf "$SCRATCH"
    exit $status
}
trap finish EXIT
trap 'exit 1' INT TERM
