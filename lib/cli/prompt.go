package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"sdme/lib/fault"
	"sdme/lib/terminal"
)

// CanAsk reports whether there is someone to answer a question.
func (e *Env) CanAsk() bool {
	return e.Config.Interactive && terminal.Is(os.Stdin) && terminal.Is(os.Stderr)
}

// Confirm asks a question, and fails unless the answer is yes. With nobody to
// ask, it fails and names the flag that answers.
func (e *Env) Confirm(ctx context.Context, question, flag string) error {
	if !e.CanAsk() {
		return fault.Errorf("cannot ask: %s", question).Hint("answer yes with %s", flag)
	}
	fmt.Fprintf(os.Stderr, "%s [y/N] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // EOF is no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		fmt.Fprintln(os.Stderr)
		return context.Cause(ctx)
	case line := <-answer:
		if line != "y" && line != "yes" {
			return errors.New("cancelled")
		}
		return nil
	}
}
