package zonemetrics

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/dict"
)

func TestHasKnowsWhatIsCollectedAndNothingElse(t *testing.T) {
	d, err := dict.New(dict.Config{Size: 1 << 16})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := d.Set("Jim", dict.Number(8)); err != nil {
		t.Fatal(err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(Collector{"not UTF-8: \xff": d})
	gathered, err := registry.Gather()
	if len(gathered) < 20 || err != nil {
		t.Fatalf("got %d families, %v", len(gathered), err)
	}
	for _, f := range gathered {
		if !Has(f.GetName()) {
			t.Errorf("%s is unknown", f.GetName())
		}
	}
	if !Has("shdict_holder_pid") || Has("shdict_cache_hits_total") {
		t.Error("Has is wrong about a busy zone, or about a cache")
	}
}
