package topic_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/topic"
)

func Example() {
	d, err := dict.New(dict.Config{Size: 1 << 20}) // or a zone's Dict, to reach other processes
	if err != nil {
		log.Fatal(err)
	}
	logouts, err := topic.New(d, "logouts", 2)
	if err != nil {
		log.Fatal(err)
	}
	sub, err := logouts.Subscribe()
	if err != nil {
		log.Fatal(err)
	}
	for _, user := range []string{"Jim", "Ann", "Eve"} {
		if err := logouts.Publish(user); err != nil {
			log.Fatal(err)
		}
	}
	for range 3 {
		switch user, err := sub.Next(context.Background()); {
		case errors.Is(err, topic.ErrMissed):
			fmt.Println("check all sessions")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println("close the sockets of", user)
		}
	}
	// Output:
	// check all sessions
	// close the sockets of Ann
	// close the sockets of Eve
}
