# shellcheck shell=bash
# Runs the `sh` blocks of a guide as they stand. A guide uses the default ports, so it gets a
# network of its own, and a process tree that ends with it.
# shellcheck source=tests/interop/lib.sh
. "$ROOT/tests/interop/lib.sh"
need_apt curl jq iproute2

# follow NAME: runs docs/guide-NAME.md in $SCRATCH/work, and stays there.
follow() {
    mkdir "$SCRATCH/bin" "$SCRATCH/work"
    cd "$SCRATCH/work" || exit
    ln -s "$MBCAST" ../bin/mbcast
    {
        echo 'ip link set lo up'
        awk '/^```/ { inside = ($0 == "```sh"); next } inside' "$ROOT/docs/guide-$1.md"
    } >../guide.sh
    PATH=$SCRATCH/bin:$PATH unshare --map-root-user --net --pid --mount-proc --kill-child \
        bash -euxo pipefail ../guide.sh >../guide.log 2>&1 </dev/null || fail "a command of the guide failed"
}

# said PATTERN...: each is in what the guide's commands printed.
said() {
    local pattern
    grep -v '^+' "$SCRATCH/guide.log" >"$SCRATCH/printed"
    for pattern in "$@"; do
        grep -q "$pattern" "$SCRATCH/printed" || fail "the guide's output lacks: $pattern"
    done
}
