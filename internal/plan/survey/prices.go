package survey

import "github.com/manx-proxy/manx/internal/plan/sheet"

// ParsePrices reads what it costs to send a gigabyte out of each location.
func ParsePrices(name string, content []byte, trips *Trips, warn func(string)) (map[string]float64, error) {
	s, err := sheet.ParseColumns(name, content, []string{"location", "price"})
	if err != nil {
		return nil, err
	}
	for _, warning := range ignoredColumns(s) {
		warn(warning)
	}
	prices := map[string]float64{}
	numbers := s.Numbers(sheet.Quantity{Unit: "$", Most: 1e6}, 1, 2)
	for _, row := range s.Rows {
		location, err := trips.Location(row.Cells[0])
		if err != nil {
			return nil, s.Errorf(row, "%w", err)
		}
		if _, twice := prices[location]; twice {
			return nil, s.Errorf(row, "%s has a price already", location)
		}
		prices[location], err = numbers.Parse(row, 1, "the price")
		if err != nil {
			return nil, err
		}
	}
	return prices, nil
}
