//go:build v0.1

package main

import "errors"

func (peer) layers(_, _, _ string) (string, error) { return "", errors.ErrUnsupported }
