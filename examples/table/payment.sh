#!/bin/bash
# payment.sh PRINCIPAL RATE YEARS: the monthly payment of a loan at RATE percent a year.
awk -v principal="$1" -v rate="$2" -v years="$3" 'BEGIN {
    months = 12 * years
    r = rate / 1200
    payment = r ? principal * r / (1 - (1 + r) ^ -months) : principal / months
    printf "{\"payment\": %.2f}\n", payment
}'
