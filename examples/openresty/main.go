// Openresty is the Go side of nginx.conf in this folder: it prints what nginx
// stored under "Jim", and stores 9 there for nginx to read.
package main

import (
	"fmt"
	"log"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func main() {
	log.SetFlags(0)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	dogs, err := shm.Attach("dogs")
	if err != nil {
		return err
	}
	defer dogs.Close()

	jim, err := dogs.Get("Jim")
	if err != nil {
		return fmt.Errorf("get Jim: %w", err)
	}
	fmt.Println(jim.Number())

	_, err = dogs.Set("Jim", dict.Number(9))
	return err
}
