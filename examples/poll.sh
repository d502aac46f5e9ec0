#!/bin/sh
# Prints every bed's latest values, their age and its open alerts as a line of JSON, every few seconds.
#
#     NEUROBEAT_TOKEN=... sh poll.sh [SECONDS]
set -u

while true; do
    # The token goes in by a pipe, since other users can read a command's arguments.
    printf 'Authorization: Bearer %s' "$NEUROBEAT_TOKEN" |
        curl --silent --show-error --fail-with-body --max-time 10 --header @- \
            "${NEUROBEAT_URL:-http://127.0.0.1:8000}/api/v1/beds"
    echo
    sleep "${1:-5}"
done
