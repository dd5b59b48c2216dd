package shm

import "github.com/shdict/shdict/internal/segment"

func init() {
	segment.HostOption = func(h segment.Host) any {
		return Option{name: "Host", apply: func(s *settings) { s.place.Host = h }}
	}
}
