#!/bin/sh
# Usage: site.sh STATE POST DATA NAME
# Joins the demo's consortium, waits to be admitted, and connects. It approves no study.
set -eu
home=$1/home post=$2 data=$3 name=$4

until [ -e "$post/invitation.json" ]; do sleep 1; done
fedeeg client join "$home" --invitation "$post/invitation.json" --name "$name" --data "$data"
cp "$home/request.json" "$post/.$name"
mv "$post/.$name" "$post/$name.json"
until [ -e "$post/$name.admitted" ]; do sleep 1; done
exec fedeeg client start "$home"
