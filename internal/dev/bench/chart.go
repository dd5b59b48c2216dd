//go:build linux

package main

import (
	"fmt"
	"math"
	"strings"
)

// The chart's measures, in pixels.
const (
	panelWidth, panelHeight = 250.0, 190.0
	gapX, gapY              = 22.0, 68.0
	left, top               = 48.0, 92.0
	inset                   = 30.0 // from a panel's edge to its first point
)

// The colours differ in lightness too, for readers who cannot tell hues apart.
var colours = []string{"#707070", "#0b4f9e", "#e07b00"}

type canvas struct {
	strings.Builder
	low, high float64 // the powers of ten that all panels span
	series    []setting
}

// chart draws the grid as SVG: a panel for each call and process count, with
// one logarithmic scale.
func chart(g grid, zones []setting, keys, procs []int) string {
	c := &canvas{low: math.Inf(1), high: math.Inf(-1), series: append([]setting{native}, zones...)}
	for p := range g {
		c.low = min(c.low, math.Floor(math.Log10(g.rate(p))))
		c.high = max(c.high, math.Log10(g.rate(p))+0.25)
	}
	width, height := left+3*(panelWidth+gapX), top+float64(len(procs))*(panelHeight+gapY)-16
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%g" height="%g" viewBox="0 0 %[1]g %[2]g" font-family="sans-serif">`+"\n", width, height)
	fmt.Fprintf(c, `<rect width="%g" height="%g" fill="#ffffff"/>`+"\n", width, height)
	c.text(left, 26, 16, "start", "#111111", "Millions of calls a second (log scale; higher is better)")
	for i, s := range c.series {
		x := left + float64(i)*(panelWidth+gapX)
		fmt.Fprintf(c, `<rect x="%g" y="46" width="22" height="4" fill="%s"/>`+"\n", x, colours[i%len(colours)])
		label := "shdict, " + strings.Trim(s.label, "`")
		if i == 0 {
			label = "nginx lua_shared_dict"
		}
		c.text(x+28, 52, 13, "start", "#111111", label)
	}
	for row, n := range procs {
		for column, op := range []string{"get", "set", "incr"} {
			c.panel(left+float64(column)*(panelWidth+gapX), top+float64(row)*(panelHeight+gapY), g, point{procs: n, op: op}, keys)
		}
	}
	return c.String() + "</svg>\n"
}

func (c *canvas) text(x, y float64, size int, anchor, colour, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" font-size="%d" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, size, anchor, colour, text)
}

func (c *canvas) panel(x0, y0 float64, g grid, p point, keys []int) {
	x := func(i int) float64 { return x0 + inset + float64(i)*(panelWidth-2*inset)/float64(max(len(keys)-1, 1)) }
	y := func(rate float64) float64 { return y0 + panelHeight*(c.high-math.Log10(rate))/(c.high-c.low) }

	title := fmt.Sprintf("%s, %d processes", p.op, p.procs)
	if p.procs == 1 {
		title = p.op + ", 1 process"
	}
	c.text(x0, y0-8, 13, "start", "#111111", title)
	fmt.Fprintf(c, `<rect x="%g" y="%g" width="%g" height="%g" fill="#f6f6f6"/>`+"\n", x0, y0, panelWidth, panelHeight)
	for power := c.low; power <= c.high; power++ {
		rate := math.Pow(10, power)
		fmt.Fprintf(c, `<rect x="%g" y="%.1f" width="%g" height="1" fill="#d0d0d0"/>`+"\n", x0, y(rate), panelWidth)
		if x0 == left {
			c.text(x0-6, y(rate)+4, 11, "end", "#555555", fmt.Sprint(rate))
		}
	}
	for i, n := range keys {
		c.text(x(i), y0+panelHeight+15, 11, "middle", "#555555", count(n))
	}
	c.text(x0+panelWidth/2, y0+panelHeight+30, 11, "middle", "#555555", "keys")
	for n, s := range c.series {
		p.setting, p.caller, p.keys = s.id, fromGo, keys[0]
		if n == 0 {
			p.caller = fromLua
		}
		if g[p] == nil {
			continue
		}
		var points []string
		colour := colours[n%len(colours)]
		for i := range keys {
			p.keys = keys[i]
			rate := g.rate(p)
			points = append(points, fmt.Sprintf("%.1f,%.1f", x(i), y(rate)))
			fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`+"\n", x(i), y(rate), colour)
		}
		fmt.Fprintf(c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", strings.Join(points, " "), colour)
	}
}
