# shellcheck shell=bash
# What the Diameter checks share. Source it after lib.sh.
export PYTHONPATH=$ROOT/tests/interop PYTHONDONTWRITEBYTECODE=1
export EXAMPLES=$TARGET/debug/examples
[ -x "$EXAMPLES/hold_bearer" ] || fail "these checks run examples: cargo build --workspace --examples"

# dissect PCAP PORT FILTER: tshark's reading of the Diameter messages that match.
dissect() {
    tshark -r "$1" -d "tcp.port==$2,diameter" -Y "diameter && ($3)" -O diameter 2>"$SCRATCH/tshark.err" ||
        fail "tshark: $(cat "$SCRATCH/tshark.err")"
}

# shows FILE TEXT...: fails unless each text is in the file.
shows() {
    local file=$1 text missing=
    shift
    for text in "$@"; do
        grep -qF -- "$text" "$file" || missing+=$'\n    '$text
    done
    [ -z "$missing" ] || fail "$(basename "$file") does not show:$missing"
}

# start_bmsc PORT ARGUMENT...: our BM-SC with MB2-C on PORT. Standard input continues [bmsc.mb2].
start_bmsc() {
    local port=$1
    shift
    printf '[bmsc.xmb]\nlisten = "127.0.0.1:0"\n[bmsc.mb2]\nlisten = "127.0.0.1:%s"\n%s\n' "$port" "$(cat)" >"$SCRATCH/bmsc.toml"
    start bmsc "$MBCAST" bmsc --config "$SCRATCH/bmsc.toml" --data "$SCRATCH/data" "$@"
    wait_for port_open "$port"
}

# new_namespace NAME: a network namespace with only a loopback, until the check ends.
new_namespace() {
    as_root ip netns add "$1"
    at_exit "as_root ip netns delete $1"
    as_root ip -n "$1" link set lo up
}

# within NAMESPACE COMMAND...: replaces the shell, so that `start` has the command's own id.
within() {
    local space=$1
    shift
    if [ "$(id -u)" = 0 ]; then exec ip netns exec "$space" "$@"; fi
    exec sudo ip netns exec "$space" setpriv --reuid "$(id -u)" --regid "$(id -g)" --clear-groups "$@"
}
