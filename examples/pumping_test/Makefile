build/aquifer: aquifer.c
	mkdir -p build
	$(CC) -O2 -o $@ aquifer.c -lm
