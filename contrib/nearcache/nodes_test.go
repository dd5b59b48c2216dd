package nearcache

import (
	"slices"
	"strings"
	"testing"
)

func TestWhichNodesAreTracked(t *testing.T) {
	list, self, err := parseNodes(`txt:c :7000@17000 myself,master - 0 0 1 connected 0-100 [7->-a]
a ::1:7001@17001 master - 0 0 2 connected
b 127.0.0.3:7002@17002,b.example,shard-id=9 master,fail - 0 0 3 disconnected 101-200
replica 127.0.0.4:7003@17003 slave c 0 0 1 connected
gone 127.0.0.5:7004@17004 master,fail - 0 0 4 disconnected
forgotten :0@0 master,noaddr - 0 0 5 disconnected
d 127.0.0.6:7005@17005,,tls-port=0 master,fail? - 0 0 6 connected
`)
	want := []primary{
		{id: "a", ip: "::1", port: "7001"}, {id: "b", ip: "127.0.0.3", hostname: "b.example", port: "7002", hasSlots: true},
		{id: "c", port: "7000", hasSlots: true}, {id: "d", ip: "127.0.0.6", port: "7005"},
	}
	if err != nil || self != "c" || !slices.Equal(list, want) {
		t.Errorf("got %v, %q, %v", list, self, err)
	}
	if hashPrimaries(list[:2]) == hashPrimaries(list[1:3]) {
		t.Error("a failover, which keeps the number of primaries, goes unseen")
	}
	for _, reply := range []string{"", "OK", "a 127.0.0.1:1@2 slave b 0 0 1 connected\n"} {
		if _, _, err := parseNodes(reply); err == nil {
			t.Errorf("%q was accepted", reply)
		}
	}

	for inUse, want := range map[string]string{
		"":               "[::1]:7001 127.0.0.3:7002 seed:7000 127.0.0.6:7005",
		"127.0.0.3:7002": "[::1]:7001 127.0.0.3:7002 seed:7000 127.0.0.6:7005",
		"b.example:7002": "[::1]:7001 b.example:7002 seed:7000 127.0.0.6:7005",
		"seed:7002":      "seed:7001 seed:7002 seed:7000 seed:7005",
	} {
		chooseAddrs(list, []string{"seed:7000"}, []string{"seed:7000", inUse})
		var got []string
		for _, p := range list {
			got = append(got, p.addr)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("with %q in use: %q", inUse, got)
		}
	}
}

func TestEachPrimaryIsDialledAtItsOwnAddress(t *testing.T) {
	const master = "@1 master - 0 0 1 connected"
	for name, c := range map[string]struct{ nodes, seeds, inUse, want string }{
		"a new one on the port of all": {
			"a one:1" + master + " 0-16383\nb two:1" + master, "one:1", "one:1", "one:1 two:1",
		},
		"its first slot, of which commands know nothing yet": {
			"a one:1" + master + " 1-16383\nb two:1" + master + " 0", "one:1", "one:1", "one:1 two:1",
		},
		"a new one on the port of a replica": {
			"a one:1" + master + " 0-16383\nb two:2" + master, "one:1", "one:1 one:2", "one:1 two:2",
		},
		"behind the host of the second seed": {
			"a one:1" + master + " 0-16383\nb two:2" + master, "down:1 up:1", "up:1", "up:1 up:2",
		},
	} {
		list, _, err := parseNodes(c.nodes)
		if err != nil {
			t.Fatal(err)
		}
		chooseAddrs(list, strings.Fields(c.seeds), strings.Fields(c.inUse))
		if got := list[0].addr + " " + list[1].addr; got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}
