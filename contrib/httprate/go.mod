module github.com/shdict/shdict/contrib/httprate

go 1.26.0

require (
	github.com/go-chi/httprate v0.16.1
	github.com/shdict/shdict v0.0.0-00010101000000-000000000000
)

require (
	github.com/edsrzf/mmap-go v1.2.0 // indirect
	github.com/klauspost/cpuid/v2 v2.2.10 // indirect
	github.com/zeebo/xxh3 v1.1.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/shdict/shdict => ../..
