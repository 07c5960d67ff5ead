transmissivity {transmissivity}
storativity {storativity}
leakance {leakance}
rate 788
rings {rings}
