// Package human reads sizes and durations as people type them, and writes
// sizes, counts and untrusted names for people to read.
package human

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// quantity matches a number and its unit at the start of a text.
var quantity = regexp.MustCompile(`^(\d+(?:_\d+)*(?:\.\d*)?|\.\d+)\s*([a-zµ]*)\s*`)

const maxQuantityLen = 64

var sizeUnits = map[string]int64{
	"": 1, "b": 1, "byte": 1, "bytes": 1,
	"k": 1 << 10, "ki": 1 << 10, "kib": 1 << 10, "kb": 1e3,
	"m": 1 << 20, "mi": 1 << 20, "mib": 1 << 20, "mb": 1e6,
	"g": 1 << 30, "gi": 1 << 30, "gib": 1 << 30, "gb": 1e9,
	"t": 1 << 40, "ti": 1 << 40, "tib": 1 << 40, "tb": 1e12,
	"p": 1 << 50, "pi": 1 << 50, "pib": 1 << 50, "pb": 1e15,
}

const day = 24 * time.Hour

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
	"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
}

// ParseSize reads a number of bytes. 10G and 10GiB are 10 × 2³⁰; 10GB is 10 × 10⁹.
func ParseSize(text string) (int64, error) {
	plain, err := normalizeQuantity(text)
	if err != nil {
		return 0, err
	}
	parts := quantity.FindStringSubmatch(plain)
	if parts == nil || len(parts[0]) != len(plain) {
		return 0, fmt.Errorf("%q is not a size; write a number and a unit, such as 500GiB", text)
	}
	unit, known := sizeUnits[parts[2]]
	if !known {
		return 0, fmt.Errorf("%q has an unknown unit; use KiB, MiB, GiB, TiB or PiB, or KB, MB, GB, TB or PB", text)
	}
	size := scale(parts[1], unit)
	if !size.IsInt64() {
		return 0, fmt.Errorf("%q is too large", text)
	}
	return size.Int64(), nil
}

// ParseDuration reads a time such as 30s, 1.5h, 1d or "1 hour 30 min". Only
// zero may go without a unit.
func ParseDuration(text string) (time.Duration, error) {
	rest, err := normalizeQuantity(text)
	if err != nil {
		return 0, err
	}
	total := new(big.Int)
	for first := true; first || rest != ""; first = false {
		parts := quantity.FindStringSubmatch(rest)
		if parts == nil {
			return 0, fmt.Errorf("%q is not a duration; write a number and a unit, such as 30s or 1.5h", text)
		}
		rest = rest[len(parts[0]):]
		unit, known := durationUnits[parts[2]]
		switch {
		case known:
			total.Add(total, scale(parts[1], int64(unit)))
		case parts[2] != "":
			return 0, fmt.Errorf("%q has an unknown unit; use ms, s, m, h, d or w", text)
		case strings.Trim(parts[1], "0.") != "":
			return 0, fmt.Errorf("%q needs a unit, such as %[2]ss for seconds or %[2]sm for minutes", text, parts[1])
		}
	}
	if !total.IsInt64() {
		return 0, fmt.Errorf("%q is too long a time", text)
	}
	return time.Duration(total.Int64()), nil
}

func normalizeQuantity(text string) (string, error) {
	plain := strings.ToLower(strings.Join(strings.Fields(text), " "))
	switch {
	case len(plain) > maxQuantityLen:
		return "", errors.New("the value is too long")
	case strings.HasPrefix(plain, "-"):
		return "", fmt.Errorf("%q is negative", text)
	case strings.Contains(plain, ","):
		return "", fmt.Errorf("the comma in %q could mean two things; write 1.5 for a fraction and 1500 for thousands", text)
	}
	return strings.TrimPrefix(plain, "+"), nil
}

// scale multiplies exactly and rounds down. The number has matched quantity.
func scale(number string, unit int64) *big.Int {
	whole, fraction, _ := strings.Cut(strings.ReplaceAll(number, "_", ""), ".")
	product, _ := new(big.Int).SetString(whole+fraction, 10)
	product.Mul(product, big.NewInt(unit))
	return product.Quo(product, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(len(fraction))), nil))
}

var binaryUnits = []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB"}

// Size rounds a number of bytes for display.
func Size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes), 0
	for ; value >= 1024 && unit < len(binaryUnits)-1; unit++ {
		value /= 1024
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0") + " " + binaryUnits[unit]
}

// ExactSize writes a number of bytes so that ParseSize gives it back.
func ExactSize(bytes int64) string {
	for _, unit := range []string{"PiB", "PB", "TiB", "TB", "GiB", "GB", "MiB", "MB", "KiB"} {
		if factor := sizeUnits[strings.ToLower(unit)]; bytes > 0 && bytes%factor == 0 {
			return fmt.Sprintf("%d%s", bytes/factor, unit)
		}
	}
	return fmt.Sprintf("%dB", bytes)
}

// Count writes "1 file" or "2 files".
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Text makes any bytes harmless on a terminal: what is not printable UTF-8
// becomes an escape such as \n, \x1b or \xff. Doing it twice changes nothing.
func Text(raw string) string {
	var text strings.Builder
	for raw != "" {
		r, width := utf8.DecodeRuneInString(raw)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || width > 1) {
			text.WriteRune(r)
		} else {
			text.WriteString(strings.Trim(strconv.QuoteToASCII(raw[:width]), `"`))
		}
		raw = raw[width:]
	}
	return text.String()
}
