#!/bin/bash
# gap.sh FILE PRIMES: the widest gap between the numbers in FILE, and their count passed on.
awk -v primes="$2" '
NR > 1 && $1 - last > gap { gap = $1 - last }
{ last = $1 }
END { printf "{\"gap\": %d, \"count\": %d}\n", gap, primes }' <"$1"
