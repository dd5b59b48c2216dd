package nearcache

import (
	"slices"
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
`, "seed.example:7000")
	want := []primary{{"a", "[::1]:7001"}, {"b", "b.example:7002"}, {"c", "seed.example:7000"}, {"d", "127.0.0.6:7005"}}
	if err != nil || self != "c" || !slices.Equal(list, want) {
		t.Errorf("got %v, %q, %v", list, self, err)
	}
	for _, reply := range []string{"", "OK", "a 127.0.0.1:1@2 slave b 0 0 1 connected\n"} {
		if _, _, err := parseNodes(reply, "127.0.0.1:1"); err == nil {
			t.Errorf("%q was accepted", reply)
		}
	}
}
