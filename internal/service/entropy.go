package service

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/lrcfs/lrcfs/internal/entropy"
)

// openEntropy returns the configuration's source once it has passed a test, or nil
// if there is none.
func (s *service) openEntropy() (io.Reader, error) {
	cfg := s.config.Load()
	if cfg.Entropy == "" {
		return nil, nil
	}
	info, err := os.Stat(cfg.Entropy)
	if err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) == 0 {
		err = errors.New("it is no device, and a file would give the same bytes at every mount")
	}
	if err == nil {
		s.entropy, err = os.Open(cfg.Entropy)
	}
	source, remedy := entropy.Watch(s.entropy), "name a source such as /dev/hwrng, or remove the key"
	if err == nil {
		err = source.Try()
	}
	if errors.Is(err, entropy.ErrRepeats) {
		err = entropy.ErrRepeats
		remedy += "; if release 1 wrote files with it, they are not hidden until you run lrcfs upgrade"
	}
	if err != nil {
		return nil, cfg.Fault("entropy", err.Error(), remedy)
	}
	return source, nil
}
