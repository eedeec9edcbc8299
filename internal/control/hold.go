package control

import (
	"errors"
	"fmt"
)

// maxHolds is how many holds may overlap. Each has an address of its own.
const maxHolds = 16

// Holds are the addresses at which processes listen while they want nothing
// deleted from a volume's nodes. They belong to the holders, so a hold outlasts
// any mount and ends with its process.
type Holds struct {
	volume string
	index  string
}

// HoldsOn returns the holds on the volume with that ID. indexDir tells whose
// holds to honour.
func HoldsOn(volume, indexDir string) Holds {
	return Holds{volume, VolumeAddress(indexDir).index}
}

func (h Holds) address(slot int) Address {
	return Address{fmt.Sprintf("%s/%d", socketName("hold", h.volume), slot), h.index}
}

// Take begins a hold, which lasts until the server is closed.
func (h Holds) Take() (*Server, error) {
	for slot := range maxHolds {
		server, err := Listen(h.address(slot))
		if err == nil {
			server.Serve() // or those who look would fill its queue
		}
		if !errors.Is(err, ErrTaken) {
			return server, err
		}
	}
	return nil, fmt.Errorf("the volume has %d holds already; wait for one to end", maxHolds)
}

// Holders returns the processes that have a hold. After an error there may be
// others.
func (h Holds) Holders() (pids []int, err error) {
	for slot := range maxHolds {
		address := h.address(slot)
		pid, uid, err := identify(dialOnce(address)) // the queue of a holder that is stopped stays full
		switch {
		case Nobody(err):
		case err != nil:
			return pids, err
		case uid == 0 || address.mayServe(uid):
			pids = append(pids, pid)
		}
	}
	return pids, nil
}
