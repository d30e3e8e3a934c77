#!/bin/sh
# Starts Mosquitto in its container: the settings of mosquitto/, with logins from the environment.
# Usage: start-broker.sh DATA_FOLDER "PORT [ADDRESS]"
set -euf
shipped=$(dirname "$0")/mosquitto data=$1 listener=$2
umask 077

# shellcheck disable=SC2086 # One login for each word.
printf '%s\n' "mpm-service:$MPM_PASSWORD" $FEED_LOGINS >"$data/passwords"
mosquitto_passwd -U "$data/passwords"
cat "$shipped/acl" >"$data/acl"

{
    grep -Ev '^(listener|password_file|acl_file|persistence_location) ' "$shipped/mosquitto.conf"
    echo "user $(id -un)"
    echo "listener $listener"
    echo "password_file $data/passwords"
    echo "acl_file $data/acl"
    echo "persistence_location $data/"
} >"$data/mosquitto.conf"
exec mosquitto -c "$data/mosquitto.conf"
