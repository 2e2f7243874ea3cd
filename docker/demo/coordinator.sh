#!/bin/sh
# Usage: HOST=... PORT=... coordinator.sh STATE POST SITE...
# Founds the demo's consortium, admits its sites unseen, and serves them. Real ones check by telephone.
set -eu
home=$1/home post=$2
shift 2

fedeeg server init "$home" --host "$HOST" --port "$PORT"
cp "$home/invitation.json" "$post/.invitation"
mv "$post/.invitation" "$post/invitation.json"
for site in "$@"; do
  until [ -e "$post/$site.json" ]; do sleep 1; done
  fedeeg server admit "$home" "$post/$site.json"
  touch "$post/$site.admitted"
done
exec fedeeg server start "$home"
