package collapse

// set holds pointers. Most flights have one seat and one reader, so the first needs no map.
type set[T any] struct {
	first *T
	rest  map[*T]struct{}
}

func (s *set[T]) add(member *T) {
	if s.first == nil {
		s.first = member
		return
	}
	if s.rest == nil {
		s.rest = make(map[*T]struct{})
	}
	s.rest[member] = struct{}{}
}

// remove reports whether the set held the member.
func (s *set[T]) remove(member *T) bool {
	if s.first == member {
		s.first = nil
		return true
	}
	_, held := s.rest[member]
	delete(s.rest, member)
	return held
}

func (s *set[T]) size() int {
	if s.first == nil {
		return len(s.rest)
	}
	return len(s.rest) + 1
}

func (s *set[T]) all(yield func(*T) bool) {
	if s.first != nil && !yield(s.first) {
		return
	}
	for member := range s.rest {
		if !yield(member) {
			return
		}
	}
}
