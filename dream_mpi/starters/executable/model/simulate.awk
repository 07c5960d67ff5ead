# Stands in for your program: it reads input.txt, and writes output.csv.
{ value[NR] = $1 }
END {
    print "time,amount" > "output.csv"
    for (time = 0; time <= 10; time += 0.5)
        printf "%g,%.9g\n", time, value[1] * exp(-value[2] * time) > "output.csv"
}
