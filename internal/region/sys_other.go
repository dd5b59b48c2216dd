//go:build !linux

package region

import (
	"runtime"
	"time"
)

// Wait polls, for want of a futex.
func Wait(_ *uint32, _ uint32, d time.Duration) { time.Sleep(min(d, time.Millisecond)) }

// WaitShort is Wait.
func WaitShort(p *uint32, val uint32, d time.Duration) { Wait(p, val, d) }

// WaitPassive is Wait.
func WaitPassive(p *uint32, val uint32, d time.Duration) { Wait(p, val, d) }

// Wake has nobody to wake.
func Wake(*uint32, int) int { return 0 }

// WakeOne has nobody to wake.
func WakeOne(*uint32) {}

// AllowPreempt lets the scheduler run another goroutine.
func AllowPreempt() { runtime.Gosched() }

// WaitBits is Wait.
func WaitBits(p *uint32, val, _ uint32, d time.Duration) { Wait(p, val, d) }

// WakeAll has nobody to wake.
func WakeAll(*uint32, uint32) {}
