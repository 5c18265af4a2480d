#!/bin/bash
# pi.sh N SEED: estimates pi from N random points in the unit square.
awk -v n="$1" -v seed="$2" '
# A Lehmer generator, since rand() differs from one awk to the next.
function uniform() { state = state * 48271 % 2147483647; return state / 2147483647 }
BEGIN {
    state = seed % 2147483646 + 1
    for (i = 0; i < n; i++) hits += (uniform() ^ 2 + uniform() ^ 2 <= 1)
    printf "{\"hits\": %d, \"pi\": %.4f}\n", hits, 4 * hits / n
}'
