//go:build slow

package shmprom_test

import "testing"

func TestTenThousandEndedProcesses(t *testing.T) { endProcesses(t, 10_000) }
