package node

import (
	"errors"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"
)

// filesPerVisit may each take a seek, and must fit in a short deadline.
const filesPerVisit = 32

// Scan implements Node.
func (d *Dir) Scan(scope Scope, visit func([]File) error) error {
	return d.use("list", "", func(at *attachment) error {
		defer at.reads.dropStale(at.dir)
		entries, err := openEntries(at.dir)
		if err != nil {
			return err
		}
		defer entries.close()
		names, err := at.names.accept(entries, func() error { return visit(nil) })
		for count := 0; err == nil && len(names) > 0; {
			names = slices.DeleteFunc(at.names.setAside(names), func(name string) bool { return name < scope.From })
			count += len(names)
			if scope.Exceeded(count) {
				return ErrTooMany
			}
			if err = at.describe(names, visit); err == nil {
				names, err = entries.next()
			}
		}
		return err
	})
}

// describe gives visit the sizes of some files. It calls it at least once.
func (a *attachment) describe(names []string, visit func([]File) error) error {
	files := make([]File, 0, filesPerVisit)
	for more := true; more; more = len(names) > 0 {
		if a.closed.Load() {
			return ErrOffline
		}
		some := names[:min(len(names), filesPerVisit)]
		files, names = files[:0], names[len(some):]
		for _, name := range some {
			size, err := a.dir.fileSize(name)
			switch {
			case HostFault(err):
				return err
			case !errors.Is(err, fs.ErrNotExist):
				files = append(files, File{name, size, err})
			}
		}
		if err := visit(files); err != nil {
			return err
		}
	}
	return nil
}

// An entryReader goes through a directory by a descriptor of its own, which has its
// own position.
type entryReader struct {
	dir *descriptor
	buf []byte
}

func openEntries(dir *descriptor) (*entryReader, error) {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY
	var st unix.Stat_t
	own, err := openAt(dir.fd, ".", flags|unix.O_NOATIME, &st) // or looking would wake the disk
	if errors.Is(err, unix.EPERM) {
		own, err = openAt(dir.fd, ".", flags, &st)
	}
	return &entryReader{own, make([]byte, 16<<10)}, err
}

// next returns no names only at the end.
func (r *entryReader) next() (names []string, err error) {
	for len(names) == 0 {
		var size int
		err := restart(func() (err error) {
			size, err = unix.ReadDirent(r.dir.fd, r.buf)
			return err
		})
		if err != nil || size == 0 {
			return nil, err
		}
		_, _, names = unix.ParseDirent(r.buf[:size], -1, nil)
	}
	return names, nil
}

// few returns all the names, sorted, or else somewhat more than FewFiles of them.
func (r *entryReader) few(progress func() error) (all []string, err error) {
	for len(all) <= FewFiles+spareNames {
		names, err := r.next()
		if err == nil {
			err = progress()
		}
		if err != nil {
			return nil, err
		}
		if len(names) == 0 {
			break
		}
		all = append(all, names...)
	}
	slices.Sort(all)
	return all, nil
}

// spareNames allows for the lock and for temporary files, which are not listed.
const spareNames = 64

func (r *entryReader) close() { r.dir.release() }
