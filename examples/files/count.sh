#!/bin/bash
# count.sh FILE: counts its lines and words.
awk '{ words += NF } END { printf "{\"lines\": %d, \"words\": %d}\n", NR, words }' <"$1"
