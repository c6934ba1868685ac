# shellcheck shell=bash
# Sourced after lib.sh: PostgreSQL and an S3 server on loopback, which end when the check does.

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

# pg_control ARGUMENT...: pg_ctl, for the server of this check.
pg_control() {
    as_postgres "$PG_BIN/pg_ctl" --silent --wait --pgdata "$PG_HOME/data" --log "$PG_HOME/log" "$@"
}

# start_postgres: starts the server, making it the first time. Sets DATABASE_URL and PG_PORT.
# PG_AUTH=scram-sha-256 is what real servers use, but an unoptimised build is slow to connect by it.
# PG_FSYNC=on is for benchmarks: the checks crash only processes, which loses nothing that was written.
start_postgres() {
    if [ -z "${PG_HOME:-}" ]; then
        need_apt postgresql
        PG_BIN=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
        PG_HOME=$(as_postgres mktemp -d /tmp/mbcast-postgres.XXXXXX)
        PG_PORT=$(free_port)
        PG_PASSWORD=password-$RANDOM$RANDOM
        at_exit "stop_postgres immediate 2>/dev/null; rm -rf '$PG_HOME'"
        echo "$PG_PASSWORD" >"$PG_HOME/password"
        chmod a+r "$PG_HOME/password"
        as_postgres "$PG_BIN/initdb" --pgdata "$PG_HOME/data" --username mbcast --pwfile "$PG_HOME/password" \
            --auth "${PG_AUTH:-md5}" --encoding UTF8 --locale C.UTF-8 --no-sync >/dev/null
        printf '%s\n' "listen_addresses = '127.0.0.1'" "port = $PG_PORT" "unix_socket_directories = ''" \
            "max_connections = 300" "fsync = ${PG_FSYNC:-off}" >>"$PG_HOME/data/postgresql.conf"
        export DATABASE_URL=postgres://mbcast:$PG_PASSWORD@127.0.0.1:$PG_PORT/postgres
    fi
    pg_control start || fail "PostgreSQL did not start: $(tail -n 5 "$PG_HOME/log")"
}

# stop_postgres [fast|immediate]: the second is a crash.
stop_postgres() {
    pg_control --mode "${1:-fast}" stop
}

# restart_postgres [fast|immediate]
restart_postgres() {
    stop_postgres "${1:-fast}"
    start_postgres
}

# sql QUERY: prints the bare result.
sql() {
    "$PG_BIN/psql" --no-psqlrc --quiet --tuples-only --no-align --command "$1" "$DATABASE_URL"
}

# start_s3: starts moto with an empty bucket. Sets STORE_URL, S3_ENDPOINT, S3_PID and the credentials.
# It keeps objects in memory, so `kill -STOP "$S3_PID"` is the way to make it go away for a while.
start_s3() {
    command -v moto_server >/dev/null || need_pip 'moto[server]'
    local port
    port=$(free_port)
    start s3 moto_server --host 127.0.0.1 --port "$port"
    export S3_PID=$! S3_ENDPOINT=http://127.0.0.1:$port STORE_URL=s3://mbcast/files
    export AWS_ACCESS_KEY_ID=mbcast AWS_SECRET_ACCESS_KEY=secret-$RANDOM$RANDOM
    at_exit "kill -CONT $S3_PID 2>/dev/null"
    wait_for port_open "$port"
    need_apt curl
    s3 "" --request PUT >/dev/null
}

# s3 PATH CURL-ARGUMENT...: a signed request about the bucket.
s3() {
    curl --silent --show-error --fail --aws-sigv4 aws:amz:us-east-1:s3 \
        --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" "$S3_ENDPOINT/mbcast$1" "${@:2}"
}

# cluster_keys: the top-level keys of a node's configuration. Put them before any table.
cluster_keys() {
    printf '%s\n' "database = \"$DATABASE_URL\"" "store = \"$STORE_URL\"" "s3.endpoint = \"$S3_ENDPOINT\""
}

# run_nodes SCRIPT: runs a Python script that uses nodes.py, in the scratch folder.
run_nodes() {
    export PG_BIN PG_HOME PYTHONPATH=$ROOT/tests/interop PYTHONDONTWRITEBYTECODE=1
    (cd "$SCRATCH" && timeout 300 python3 "$1")
}
