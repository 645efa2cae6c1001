#!/bin/sh
# Copies what cannot be made again from a state folder, whether scanrig runs on it or not.
set -eu
umask 077

fail() { echo "error: $1" >&2; exit 2; }

[ $# -eq 2 ] || fail "give the state folder and a new folder: backup.sh /var/lib/scanrig COPY"
state=$1 copy=$2
[ -e "$state/audit.jsonl" ] || fail "$state: no state folder that $(id -un) can read"
[ ! -e "$copy" ] || fail "$copy: it exists; name a new folder"

# It gets its name last, so that half a copy never passes for a whole one.
draft=$(mktemp -d "${copy%/}.XXXXXX")
trap 'rm -rf "$draft"' EXIT

# run.behind says that the state lacks a stop or a trip, so it is looked for first.
[ ! -e "$state/run.behind" ] || touch "$draft/run.behind"
for name in state.json state.previous.json reload.json audit.jsonl logbook.jsonl users.json opcua; do
    # The state file is replaced again and again, and is not there for an instant.
    [ -e "$state/$name" ] || sleep 0.1
    [ ! -e "$state/$name" ] || cp -R "$state/$name" "$draft" || cp -R "$state/$name" "$draft"
done

# A plain copy of a database that is being written may be torn.
copy_history() {
    # The newest rows first, so that none is missed on its way into the database.
    cp "$state/$1/history.tail" "$draft/$1" 2>/dev/null || [ ! -e "$state/$1/history.tail" ]
    [ ! -e "$state/$1/history.sqlite" ] || python3 -c '
import sqlite3, sys
source, copy = map(sqlite3.connect, sys.argv[1:])
source.backup(copy)
copy.close()
source.close()
' "$state/$1/history.sqlite" "$draft/$1/history.sqlite"
}
copy_history .

for record in "$state"/batches/*/record.jsonl; do
    [ -e "$record" ] || continue
    batch=batches/$(basename "$(dirname "$record")")
    mkdir -p "$draft/$batch"
    cp "$record" "$draft/$batch"
    copy_history "$batch"
done

sync -f "$draft"
mv "$draft" "$copy"
