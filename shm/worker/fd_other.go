//go:build !linux

package worker

import "errors"

func closeOnExec(int) error { return errors.ErrUnsupported }

func disarm(int) error { return errors.ErrUnsupported }
