package nearcache

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
)

func TestABadURLIsRefusedWithoutItsPassword(t *testing.T) {
	for raw, text := range map[string]string{
		"redis://app:?secret@host":             "percent-encoding",
		"redis://app:12?secret=x@host":         "percent-encoding",
		"redis://app:12?a;b@host":              "percent-encoding",
		"redis://app:12#x@host":                "percent-encoding",
		"redis://app:x@secret#x@host":          "percent-encoding",
		"redis://app:12/secret@host":           "percent-encoding",
		"redis://host?addr=app:secret@other:1": "percent-encoding",
		"redis://host?db=1;client_name=a":      "malformed",
		"redis://host?db=1%":                   "malformed",
		"redis://host:65536":                   "port",
		"redis://host:0":                       "port",
		"redis://host:0?addr=other:1,third:2":  "host:port",
		"redis://host:0?addr=other:x":          "port",
		"redis://:secret@":                     "no host",
		"unix://run/redis.sock":                "absolute path",
	} {
		o, err := parseURL(raw, nil)
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %q, %v", raw, o.InitAddress, err)
		}
	}
}

func TestWhatAURLMeans(t *testing.T) {
	for raw, want := range map[string]string{
		"REDIS://app:a%3F@b@host/2?client_name=app@web1": `["host:6379"] 2 "app" a?@b`,
		"valkey://[::1]:65535?addr=[::2]&addr=:1&addr=b": `["[::1]:1" "[::1]:65535" "[::2]:6379" "b:6379"] 0 "" `,
		"redis://host?addr=other:0":                      `["host:6379" "other:0"] 0 "" `,
		"unix://:a@/run/redis@1.sock?db=3":               `["/run/redis@1.sock"] 3 "" a`,
	} {
		o, err := parseURL(raw, nil)
		if got := (&client{option: o}).identity() + " " + o.Password; got != want || err != nil {
			t.Errorf("%s: %s, %v", raw, got, err)
		}
	}
}

func TestSkipVerifyHoldsWheneverTLSIsOn(t *testing.T) {
	for _, scheme := range []string{"redis", "rediss", "valkey"} {
		for query, want := range map[string]bool{"": false, "?skip_verify=false": false, "?skip_verify=true": true} {
			o, err := parseURL(fmt.Sprint(scheme, "://host", query), new(tls.Config))
			if err != nil || o.TLSConfig.InsecureSkipVerify != want || o.TLSConfig.ServerName != "host" {
				t.Errorf("%s with %q: %v", scheme, query, err)
			}
		}
	}
}
