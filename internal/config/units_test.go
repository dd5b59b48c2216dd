package config

import (
	"testing"
	"time"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{"8192": 8192, "8k": 8192, "8K": 8192, "010m": 10 << 20, "16G": 16 << 30} {
		got, err := ParseSize(text)
		must(t, err)
		equal(t, text, got, want)
	}
	for text, want := range map[string]string{
		"10MiB": "(write 10m)", "64Mi": "(write 64m)", "0.5g": "(write 512m)", "1.1k": "(write 2k)", "1t": "(write 1024g)", "8192b": "(write 8k)",
		"": "such as 10m", "m": "such as 10m", "-1m": "such as 10m", "1,024k": "such as 10m", "1e6": "such as 10m", "10x": "such as 10m",
		"9999999999999g": "too large", "99999999999999999999": "too large",
	} {
		_, err := ParseSize(text)
		wantError(t, err, want)
	}
}

func TestTimes(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "30": 30 * time.Second, "500ms": 500 * time.Millisecond, "1h 30m": 90 * time.Minute, "1m5": 65 * time.Second, "1M1w1d": 38 * day,
	} {
		got, err := ParseTime(text)
		must(t, err)
		equal(t, text, got, want)
	}
	for _, text := range []string{"", "s", "-1s", "1s1m", "1m1m", "10sec", "1S", "300y"} {
		_, err := ParseTime(text)
		wantError(t, err, "invalid time")
	}
}

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Listen{
		"8080": {"tcp4", "0.0.0.0:8080"}, "*:80": {"tcp4", "0.0.0.0:80"}, "[::]:80": {"tcp6", "[::]:80"},
		"127.0.0.1": {"tcp", "127.0.0.1:80"}, "[0::1]": {"tcp", "[::1]:80"}, "LocalHost:081": {"tcp", "localhost:81"},
		"0": {}, "65536": {}, "a:http": {}, "::1": {}, "127.0.0.256:80": {}, "http://a:80": {}, "$host:80": {}, "a:": {},
	} {
		got, ok := parseTCP(text)
		equal(t, text, got, want)
		equal(t, text, ok, want != Listen{})
	}
}

func TestLessCommonForms(t *testing.T) {
	c, err := parse(dogs + "worker_cpu_affinity auto 0110; error_log /l debug_http debug_core; daemon OFF;")
	must(t, err)
	equal(t, "affinity", c.Affinity, Affinity{Auto: true, Masks: [][]int{{1, 2}}})
	equal(t, "logs", c.ErrorLogs, []ErrorLog{{"/l", "debug"}})
	equal(t, "daemon", c.Daemon, false)
}
