package snapshot

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFileFromTheFutureLengthensNoTTL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const decade = 10 * 365 * 24 * time.Hour
		d, start := newDict(t, 64<<10), time.Now()
		date := func(after time.Duration) string { return start.Add(after).Format(time.RFC3339Nano) }
		report, err := loadText(d, fmt.Sprintf(`{"format":"shdict","version":1,"saved":%q}
		{"key":"capped","value":1,"expires":%q}
		{"key":"gone","value":1,"expires":%q}
		{"key":"relative","value":1,"ttl":"1h"}
		{"end":true,"entries":3}
		{"key":"after the trailer","value":1,"expires":%q}
		{"format":"shdict","version":1,"saved":%q}
		{"key":"saved earlier","value":1,"expires":%[4]q}
		{"end":true,"entries":1}`, date(decade), date(decade+time.Hour), date(decade-time.Second), date(time.Hour), date(-decade)))
		if err != nil || report.Stored != 4 || report.Expired != 1 || report.Ahead != decade {
			t.Errorf("report %+v, %v", report, err)
		}
		for key := range contents(t, d) {
			if left, err := d.TTL(key); err != nil || left != time.Hour {
				t.Errorf("%s has %v left, %v", key, left, err)
			}
		}
	})
}

func TestTheYear9999IsNever(t *testing.T) {
	d := newDict(t, 64<<10)
	report, err := loadText(d, `{"key":"a","value":1,"expires":"9999-12-31T23:59:59Z"}
		{"key":"b","value":[1],"expires":"2400-01-01T00:00:00Z"}
		{"key":"c","value":1,"expires":"2300-01-01T00:00:00Z"}`)
	if err != nil || report != (Report{Stored: 3, Endless: 2}) {
		t.Errorf("report %+v, %v", report, err)
	}
	wantContents(t, d, map[string]string{"a": "1", "b": "list 1", "c": "1 expires"})
}
