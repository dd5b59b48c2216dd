package nearcache

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

// A primary is a server that has to be tracked. One that stands alone has only addr.
type primary struct {
	addr                   string
	id, ip, hostname, port string
	hasSlots               bool
}

// primaries returns the servers that may take writes.
func (c *client) primaries(ctx context.Context, r rueidis.Client) ([]primary, error) {
	seeds := c.option.InitAddress
	if r.Mode() != rueidis.ClientModeCluster {
		return []primary{{addr: seeds[0]}}, nil
	}
	nodes, err := r.Do(ctx, r.B().ClusterNodes().Build()).ToString()
	if err != nil {
		return nil, err
	}
	list, _, err := parseNodes(nodes)
	chooseAddrs(list, seeds, slices.Collect(maps.Keys(r.Nodes())))
	return list, err
}

// chooseAddrs gives the primaries the addresses that commands go to. Those follow the
// cluster-preferred-endpoint-type: IP addresses, hostnames, or the host of whichever seed
// was asked. CLUSTER NODES does not say which, and a primary without slots is not in use
// yet, so all get the kind under which those with slots match most addresses in use.
func chooseAddrs(list []primary, seeds, inUse []string) {
	most := -1
	for kind := range 2 + len(seeds) {
		asked, _, _ := net.SplitHostPort(seeds[max(kind-2, 0)])
		addr := func(p primary) string {
			// A node that has met no other does not know its IP address.
			return net.JoinHostPort(cmp.Or([]string{p.ip, p.hostname, asked}[min(kind, 2)], p.ip, asked), p.port)
		}
		matches := map[string]bool{} // on a seed's host, all primaries of one port are one address
		for _, p := range list {
			if p.hasSlots && slices.Contains(inUse, addr(p)) {
				matches[addr(p)] = true
			}
		}
		if len(matches) > most {
			most = len(matches)
			for i, p := range list {
				list[i].addr = addr(p)
			}
		}
	}
}

// parseNodes reads a reply to CLUSTER NODES. It returns the primaries, sorted by id, and
// the id of the server that gave it.
//
// A primary without slots counts, since a slot can move to it at any moment. So does one
// that has failed and still has slots, since it serves again before others clear that flag.
func parseNodes(reply string) (list []primary, self string, _ error) {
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
		names := append(strings.Split(fields[1], ","), "")
		endpoint, _, _ := strings.Cut(names[0], "@")
		colon := strings.LastIndexByte(endpoint, ':')
		list = append(list, primary{
			id: fields[0], ip: endpoint[:max(colon, 0)], hostname: names[1], port: endpoint[colon+1:], hasSlots: len(fields) > 8,
		})
	}
	if list == nil {
		return nil, "", fmt.Errorf("CLUSTER NODES named no primary")
	}
	slices.SortFunc(list, func(a, b primary) int { return cmp.Compare(a.id, b.id) })
	return list, self, nil
}

func hashPrimaries(list []primary) int64 {
	h := fnv.New64a()
	for _, p := range list {
		fmt.Fprintln(h, p.id)
	}
	return int64(h.Sum64())
}
