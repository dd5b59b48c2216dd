package config

import (
	"fmt"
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
		"30": 30 * time.Second, "010": 10 * time.Second, "500ms": 500 * time.Millisecond, "1h 30m": 90 * time.Minute, "1m5": 65 * time.Second,
		"1M1w1d": 38 * 24 * time.Hour, "1.5": 1500 * time.Millisecond, "60s": time.Minute, "1.5h": 90 * time.Minute,
	} {
		c, err := parse(fmt.Sprintf(`worker_shutdown_timeout "%s"; lua_shared_dict a 1m state=a "state_interval=%[1]s";`, text))
		must(t, err)
		equal(t, text, []time.Duration{c.ShutdownTimeout, c.Zones[0].StateInterval}, []time.Duration{want, want})
	}
	for _, text := range []string{"s", "-1s", "10sec", "1S", "300y"} {
		_, err := parse(dogs + "worker_shutdown_timeout " + text + ";")
		wantError(t, err, "invalid time")
	}
}

func TestLeadingZerosAreDecimal(t *testing.T) {
	c, err := parse("lua_shared_dict a 010m shards=010; worker_processes 010; worker_rlimit_nofile 010; max_bytes_in_flight 010; listen 010;")
	must(t, err)
	got := fmt.Sprint(c.Zones[0].Size>>20, c.Zones[0].Shards, c.Workers, c.RlimitNofile, c.MaxBytesInFlight, c.Listen)
	equal(t, "numbers", got, "10 10 10 10 10 [{tcp4 0.0.0.0:10}]")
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
