// Peer attaches to a zone and makes the calls that it reads from standard
// input, one a line. It answers each with a line.
//
// The tests compile it against each release and this tree, so it may use only
// the released API.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func main() {
	z, err := shm.Attach(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("attached")
	p := peer{Zone: z, unlock: map[string]func(){}}
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		words := append(strings.Fields(in.Text()), "", "")
		fmt.Println("calling")
		answer, err := p.call(words[0], words[1], words[2])
		if err != nil {
			answer = err.Error()
		}
		fmt.Println(answer)
	}
}

type peer struct {
	*shm.Zone
	unlock map[string]func()
}

func (p peer) call(verb, key, arg string) (answer string, err error) {
	ctx := context.Background()
	answer = "ok"
	switch verb {
	case "get":
		item, err := p.Get(key)
		return item.String(), err
	case "wait":
		item, err := p.Wait(ctx, key, dict.String(arg))
		return item.String(), err
	case "blpop":
		v, err := p.BLPop(ctx, key)
		return v.String(), err
	case "handles":
		stats, err := p.Stats()
		return strconv.Itoa(stats.Attached), err
	case "set":
		_, err = p.Set(key, dict.String(arg))
	case "push":
		_, err = p.RPush(key, dict.String(arg))
	case "delete":
		err = p.Delete(key)
	case "flush":
		err = p.FlushAll()
	case "lock":
		p.unlock[key], err = p.Lock(ctx, key)
	case "trylock":
		ctx, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		if p.unlock[key], err = p.Lock(ctx, key); errors.Is(err, context.DeadlineExceeded) {
			return "held", nil
		}
	case "unlock":
		p.unlock[key]()
	case "churn":
		seed, _ := strconv.ParseUint(key, 10, 64)
		log.Fatal(churn(p.Dict, seed))
	default:
		return p.layers(verb, key, arg)
	}
	return answer, err
}
