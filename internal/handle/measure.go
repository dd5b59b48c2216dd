package handle

import "github.com/shdict/shdict/internal/shard"

// Measure tells a caller how much memory a read of key would take, before it does.
func (h *Handle) Measure(key string) (shard.Extent, error) {
	for {
		s, hash := h.Route(key)
		if x, err := s.Measure(key, hash); !h.Retry(s, &err) {
			return x, err
		}
	}
}
