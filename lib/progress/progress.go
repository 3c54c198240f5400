// Package progress shows bars on a terminal, and nothing elsewhere.
package progress

import (
	"io"
	"os"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"sdme/lib/terminal"
	"sdme/lib/text"
)

// Bars is a group of progress bars. A nil Bars shows nothing.
type Bars struct{ group *mpb.Progress }

// New starts a group, if stderr is a terminal.
func New() *Bars {
	if !terminal.Is(os.Stderr) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return &Bars{mpb.New(mpb.WithOutput(os.Stderr))}
}

// Close stops updating the bars. Nothing else may be printed before it is called.
func (b *Bars) Close() {
	if b != nil {
		b.group.Shutdown()
	}
}

// Bar counts the bytes of one task. A nil Bar does nothing.
type Bar struct{ bar *mpb.Bar }

// Add starts a bar. A total that is not positive is unknown.
func (b *Bars) Add(label string, total int64) *Bar {
	if b == nil {
		return nil
	}
	space, bytes := decor.WCSyncSpace, decor.SizeB1024(0)
	figures := []decor.Decorator{decor.Current(bytes, "% .1f", space), decor.AverageSpeed(bytes, "% .1f", space)}
	style := mpb.BarFillerBuilder(mpb.SpinnerStyle("-", `\`, "|", "/").PositionLeft())
	if total > 0 {
		figures[0], style = decor.Counters(bytes, "% .1f / % .1f", space), mpb.BarStyle()
		figures = append(figures, decor.OnComplete(decor.AverageETA(decor.ET_STYLE_MMSS, space), "done"))
	}
	label = text.Printable(label)
	bar, err := b.group.Add(max(total, 0), style.Build(),
		mpb.PrependDecorators(decor.Name(label[max(0, len(label)-24):], decor.WCSyncSpaceR)),
		mpb.AppendDecorators(figures...))
	if err != nil {
		return nil // the group is closed
	}
	return &Bar{bar}
}

// Count adds bytes that are done.
func (b *Bar) Count(n int64) {
	if b != nil {
		b.bar.IncrInt64(n)
	}
}

// Done shows the final count.
func (b *Bar) Done() {
	if b != nil {
		b.bar.SetTotal(-1, true)
		if b.bar.Completed() {
			b.bar.Wait()
		}
	}
}

// Reader counts what is read from r.
func (b *Bar) Reader(r io.Reader) io.Reader {
	if b == nil {
		return r
	}
	return counted{r, b}
}

type counted struct {
	io.Reader
	bar *Bar
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	if c.bar.Count(int64(n)); err == io.EOF {
		c.bar.Done()
	}
	return n, err
}
