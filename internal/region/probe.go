package region

// Probe lets a test watch every store to every region of its process. It works
// only under the build tag shdictdebug, and costs nothing without it.
type Probe struct {
	// Stored is called after each store.
	Stored func()
	// Drop is asked before each journal record, and may have it left out.
	Drop func() bool
}

var probe Probe

// SetProbe installs p. No other goroutine may be using a region.
func SetProbe(p Probe) { probe = p }

// Stored tells the probe of a store. Code that stores without the journal
// calls it, so that tests cut it off there too.
func Stored() {
	if Debug && probe.Stored != nil {
		probe.Stored()
	}
}

func (p *Probe) drop() bool { return p.Drop != nil && p.Drop() }
