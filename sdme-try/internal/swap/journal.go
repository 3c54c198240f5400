package swap

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"slices"

	"sdme/lib/tree"
	"sdme/lib/txn"
)

// phase is the first byte of a journal, so that it can be changed in place on a full disk. The steps
// follow it, in the gob encoding, which keeps names that are not UTF-8.
type phase byte

const (
	// staging means that no path has changed.
	staging phase = 'S'
	// swapping means that some steps may have been made.
	swapping phase = 'R'
	// committed means that all steps have been made, and only temporary files may be left.
	committed phase = 'C'
	// settled means that Settle has told the caller which steps were made.
	settled phase = 'T'
)

func (t *Transaction) writeJournal(p phase) error {
	content := bytes.NewBuffer([]byte{byte(p)})
	if err := gob.NewEncoder(content).Encode(t.Steps); err != nil {
		return err
	}
	t.phase = p
	return txn.WriteFile(t.Journal, content.Bytes(), 0o600)
}

func (t *Transaction) setPhase(p phase) error {
	f, err := os.OpenFile(t.Journal, os.O_WRONLY|os.O_SYNC, 0)
	if err != nil {
		return err
	}
	_, err = f.Write([]byte{byte(p)})
	t.phase = p
	return errors.Join(err, f.Close())
}

// Resume reads the journal of a transaction that was interrupted.
func Resume(root *tree.Root, journal string) (*Transaction, error) {
	content, err := os.ReadFile(journal)
	if err != nil {
		return nil, err
	}
	t := &Transaction{Root: root, Journal: journal}
	if len(content) == 0 || !slices.Contains([]phase{staging, swapping, committed, settled}, phase(content[0])) ||
		gob.NewDecoder(bytes.NewReader(content[1:])).Decode(&t.Steps) != nil {
		return nil, fmt.Errorf("%s is damaged, or is from a newer sdme", journal)
	}
	t.phase = phase(content[0])
	return t, nil
}

// Settle passes the steps that were made to note, which must store that durably. Once it has, the
// temporary files may be removed, and a later Settle does not call note again.
func (t *Transaction) Settle(note func(made []Step) error) error {
	if t.phase == settled {
		return nil
	}
	notMade := func(s Step) bool { return t.phase == staging || t.phase == swapping && !t.isMade(s) }
	if err := note(slices.DeleteFunc(slices.Clone(t.Steps), notMade)); err != nil {
		return err
	}
	return t.setPhase(settled)
}
