package handle

import "github.com/shdict/shdict/internal/shard"

// Measure tells a caller how much memory a read of key would take, before it does.
func (h *Handle) Measure(key string) (shard.Extent, error) {
	for {
		route := h.Router() // without Note: the read that follows is the call
		hash := route.Hash(key)
		s := route.Shard(hash)
		if x, err := s.Measure(key, hash); !h.Retry(s, &err) {
			return x, err
		}
	}
}
