package table_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/table"
)

func Example() {
	d, err := dict.New(dict.Config{Size: 1 << 20}) // or a zone's Dict, to reach other processes
	if err != nil {
		log.Fatal(err)
	}
	type Route struct{ Upstream string }
	routes, err := table.New[Route](d, "routes", nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(routes.Get("/dogs"))

	err = routes.Replace(context.Background(), func(put func(string, Route) error) error {
		return errors.Join(put("/dogs", Route{"kennel:80"}), put("/cats", Route{"sofa:80"}))
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(routes.Get("/dogs"))
	fmt.Println(routes.Get("/fish"))
	// Output:
	// {} table "routes": not published
	// {kennel:80} <nil>
	// {} not found
}
