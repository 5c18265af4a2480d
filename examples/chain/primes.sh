#!/bin/bash
# primes.sh FROM COUNT FILE: writes the primes among COUNT numbers to FILE.
awk -v from="$1" -v count="$2" -v file="$3" 'BEGIN {
    for (n = from < 2 ? 2 : from; n < from + count; n++) {
        for (d = 2; d * d <= n && n % d; d++) {}
        if (d * d > n) { print n > file; primes++ }
    }
    printf "{\"primes\": %d}\n", primes
}'
