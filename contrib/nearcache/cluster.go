package nearcache

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"net"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

// A primary is a server that has to be tracked. One that stands alone has no id.
type primary struct{ id, addr string }

// primaries returns the servers that may take writes.
func (c *client) primaries(ctx context.Context) (list []primary, err error) {
	seed := c.option.InitAddress[0]
	err = c.do(ctx, func(ctx context.Context, r rueidis.Client) error {
		if r.Mode() != rueidis.ClientModeCluster {
			list = []primary{{addr: seed}}
			return nil
		}
		nodes, err := r.Do(ctx, r.B().ClusterNodes().Build()).ToString()
		if err == nil {
			list, _, err = parseNodes(nodes, seed)
		}
		return err
	})
	return list, err
}

// parseNodes reads a reply to CLUSTER NODES from the server at addr. It returns the
// primaries, sorted by id, and the id of that server.
//
// A primary without slots counts, since a slot can move to it at any moment. So does one
// that has failed and still has slots, since it serves again before others clear that flag.
func parseNodes(reply, addr string) (list []primary, self string, _ error) {
	for line := range strings.Lines(strings.TrimPrefix(reply, "txt:")) { // rueidis leaves the type on a verbatim string
		// id ip:port@bus[,hostname] flags primary ping pong epoch link slots...
		fields := strings.Fields(line)
		if len(fields) < 8 {
			return nil, "", fmt.Errorf("CLUSTER NODES gave the line %q", line)
		}
		flags := strings.Split(fields[2], ",")
		has := func(flag string) bool { return slices.Contains(flags, flag) }
		if has("myself") {
			self = fields[0]
		}
		if !has("master") || len(fields) == 8 && (has("fail") || has("noaddr") || has("handshake")) {
			continue
		}
		list = append(list, primary{fields[0], nodeAddr(fields[1], addr)})
	}
	if list == nil {
		return nil, "", fmt.Errorf("CLUSTER NODES named no primary")
	}
	slices.SortFunc(list, func(a, b primary) int { return cmp.Compare(a.id, b.id) })
	return list, self, nil
}

// nodeAddr prefers a node's hostname. A node that has met no other does not know its IP
// address, and is then on the host that was asked.
func nodeAddr(field, asked string) string {
	parts := append(strings.Split(field, ","), "")
	endpoint, _, _ := strings.Cut(parts[0], "@")
	colon := strings.LastIndexByte(endpoint, ':')
	askedHost, _, _ := net.SplitHostPort(asked)
	return net.JoinHostPort(cmp.Or(parts[1], endpoint[:max(colon, 0)], askedHost), endpoint[colon+1:])
}

func hashPrimaries(list []primary) int64 {
	h := fnv.New64a()
	for _, p := range list {
		fmt.Fprintln(h, p.id)
	}
	return int64(h.Sum64())
}
