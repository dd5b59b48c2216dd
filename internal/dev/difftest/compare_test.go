//go:build linux

package difftest

import (
	"fmt"
	"strconv"
	"strings"
)

// canonical hides the documented differences that random scripts run into.
// They keep clear of the others.
func canonical(line, answer string) string {
	n, err := strconv.ParseFloat(answer, 64)
	switch {
	case err != nil:
	case line == "free_space" && n > 0 && n < zoneSize:
		return "some"
	case strings.HasPrefix(line, "ttl ") && n < -1e12:
		return flushed
	}
	return answer
}

// flushed stands for nginx's ttl after flush_all, which counts from 1970.
const flushed = "negative"

// mismatch returns the first call whose answers differ, or -1.
func mismatch(script, nginx, zone []string) int {
	for i, line := range script {
		want := canonical(line, nginx[i])
		if want != canonical(line, zone[i]) && (want != flushed || !strings.HasPrefix(zone[i], "-")) {
			return i
		}
	}
	return -1
}

// explain prints the calls that lead up to a mismatch.
func explain(script, nginx, zone []string) string {
	at := mismatch(script, nginx, zone)
	var text strings.Builder
	for i := max(at-30, 0); i < at; i++ {
		fmt.Fprintf(&text, "%5d  %s%s%.200s\n", i+1, script[i], arrow, nginx[i])
	}
	return fmt.Sprintf("%s%5d  %s\nnginx: %.2000s\n zone: %.2000s", &text, at+1, script[at], nginx[at], zone[at])
}
