//go:build !linux

package region

import (
	"runtime"
	"time"
)

// Wait polls, for want of a futex.
func Wait(_ *uint32, _ uint32, d time.Duration) { time.Sleep(min(d, time.Millisecond)) }

// Nap is Wait.
func Nap(p *uint32, val uint32, d time.Duration) { Wait(p, val, d) }

// Doze is Wait.
func Doze(p *uint32, val uint32, d time.Duration) { Wait(p, val, d) }

// Wake has nobody to wake.
func Wake(*uint32, int) int { return 0 }

// HandOver has nobody to wake.
func HandOver(*uint32) {}

// Offer lets the scheduler run another goroutine.
func Offer() { runtime.Gosched() }
