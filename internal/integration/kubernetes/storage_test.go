// Package kubernetes runs the storage tests of Kubernetes' API server on the etcd that -endpoint names. It is a
// module of its own, so that users of manx do not depend on Kubernetes. A test in the folder above runs it.
package kubernetes

import (
	"context"
	"maps"
	"slices"
	"testing"

	"k8s.io/apiserver/pkg/features"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/etcd3"
	suite "k8s.io/apiserver/pkg/storage/testing"
	"k8s.io/apiserver/pkg/util/feature"
	gates "k8s.io/component-base/featuregate/testing"
)

func run(t *testing.T, name string, test func(context.Context, *testing.T, *store)) {
	if *endpoint == "" {
		t.Fatal("-endpoint is missing")
	}
	t.Run(name, func(t *testing.T) { test(t.Context(), t, newStore(t)) })
}

// runAll runs tests that need nothing but the store, which must be a Store.
func runAll[Store any](t *testing.T, tests map[string]func(context.Context, *testing.T, Store)) {
	for _, name := range slices.Sorted(maps.Keys(tests)) {
		run(t, name, func(ctx context.Context, t *testing.T, s *store) { tests[name](ctx, t, any(s).(Store)) })
	}
}

// TestStore lacks RunTestOptionalWatchBookmarksWithCorrectResourceVersion, which is for the watch cache alone.
func TestStore(t *testing.T) {
	runAll(t, map[string]func(context.Context, *testing.T, storage.Interface){
		"CreateWithTTL":                              suite.RunTestCreateWithTTL,
		"CreateWithKeyExist":                         suite.RunTestCreateWithKeyExist,
		"Get":                                        suite.RunTestGet,
		"UnconditionalDelete":                        suite.RunTestUnconditionalDelete,
		"ConditionalDelete":                          suite.RunTestConditionalDelete,
		"DeleteWithSuggestion":                       suite.RunTestDeleteWithSuggestion,
		"DeleteWithSuggestionAndConflict":            suite.RunTestDeleteWithSuggestionAndConflict,
		"DeleteWithConflict":                         suite.RunTestDeleteWithConflict,
		"DeleteWithSuggestionOfDeletedObject":        suite.RunTestDeleteWithSuggestionOfDeletedObject,
		"ValidateDeletionWithSuggestion":             suite.RunTestValidateDeletionWithSuggestion,
		"ValidateDeletionWithOnlySuggestionValid":    suite.RunTestValidateDeletionWithOnlySuggestionValid,
		"PreconditionalDeleteWithSuggestion":         suite.RunTestPreconditionalDeleteWithSuggestion,
		"PreconditionalDeleteWithOnlySuggestionPass": suite.RunTestPreconditionalDeleteWithOnlySuggestionPass,
		"GetListRecursivePrefix":                     suite.RunTestGetListRecursivePrefix,
		"GuaranteedUpdateWithTTL":                    suite.RunTestGuaranteedUpdateWithTTL,
		"GuaranteedUpdateWithConflict":               suite.RunTestGuaranteedUpdateWithConflict,
		"GuaranteedUpdateWithSuggestionAndConflict":  suite.RunTestGuaranteedUpdateWithSuggestionAndConflict,
		"ListPaging":                                 suite.RunTestListPaging,
		"NamespaceScopedList":                        suite.RunTestNamespaceScopedList,
		"KeySchema":                                  suite.RunTestKeySchema,
		"Watch":                                      suite.RunTestWatch,
		"DeleteTriggerWatch":                         suite.RunTestDeleteTriggerWatch,
		"WatchFromNonZero":                           suite.RunTestWatchFromNonZero,
		"DelayedWatchDelivery":                       suite.RunTestDelayedWatchDelivery,
		"WatchContextCancel":                         suite.RunTestWatchContextCancel,
		"WatcherTimeout":                             suite.RunTestWatcherTimeout,
		"WatchDeleteEventObjectHaveLatestRV":         suite.RunTestWatchDeleteEventObjectHaveLatestRV,
		"WatchInitializationSignal":                  suite.RunTestWatchInitializationSignal,
		"ClusterScopedWatch":                         suite.RunTestClusterScopedWatch,
		"NamespaceScopedWatch":                       suite.RunTestNamespaceScopedWatch,
		"SendInitialEventsBackwardCompatibility":     suite.RunSendInitialEventsBackwardCompatibility,
		"WatchSemantics":                             suite.RunWatchSemantics,
		"WatchSemanticInitialEventsExtended":         suite.RunWatchSemanticInitialEventsExtended,
		"WatchListMatchSingle":                       suite.RunWatchListMatchSingle,
	})
}

func TestTransformers(t *testing.T) {
	runAll(t, map[string]func(context.Context, *testing.T, suite.InterfaceWithPrefixTransformer){
		"ListResourceVersionMatch":          suite.RunTestListResourceVersionMatch,
		"GuaranteedUpdateChecksStoredData":  suite.RunTestGuaranteedUpdateChecksStoredData,
		"TransformationFailure":             suite.RunTestTransformationFailure,
		"WatchError":                        suite.RunTestWatchError,
		"WatchErrorIsBlockingFurtherEvents": suite.RunWatchErrorIsBlockingFurtherEvents,
	})
}

func TestWithHooks(t *testing.T) {
	run(t, "Create", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestCreate(ctx, t, s, s.checkStored)
	})
	run(t, "GuaranteedUpdate", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGuaranteedUpdate(ctx, t, s, s.checkStored)
	})
	run(t, "GetListNonRecursive", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGetListNonRecursive(ctx, t, s.raiseRevision, s)
	})
	run(t, "ConsistentList", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestConsistentList(ctx, t, s, s.raiseRevision, false, true, false)
	})
	run(t, "ListContinuation", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListContinuation(ctx, t, s, s.checkObjectsRead)
	})
	run(t, "ListContinuationWithFilter", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListContinuationWithFilter(ctx, t, s, s.checkObjectsRead)
	})
	run(t, "ListPaginationRareObject", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListPaginationRareObject(ctx, t, s, s.checkObjectsRead)
	})
	run(t, "Stats", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestStats(ctx, t, s, s.codec, s.transformer, false)
	})
	run(t, "ProgressNotify", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunOptionalTestProgressNotify(ctx, t, s, s.raiseRevision)
	})
	run(t, "WatchDispatchBookmarkEvents", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchDispatchBookmarkEvents(ctx, t, s, false)
	})
}

func allowUnsafeDeletion(t *testing.T, isAllowed bool) {
	const gate = features.AllowUnsafeMalformedObjectDeletion
	gates.SetFeatureGateDuringTest(t, feature.DefaultFeatureGate, gate, isAllowed)
}

func TestWithoutUnsafeDeletion(t *testing.T) {
	allowUnsafeDeletion(t, false)
	run(t, "GetListWithoutErrorAggregation", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestGetListWithoutErrorAggregation(ctx, t, s, corruption(ctx))
	})
}

func TestWithUnsafeDeletion(t *testing.T) {
	allowUnsafeDeletion(t, true)
	run(t, "DeleteWithConflict", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteWithConflictAndMissingExpectedTransformOrDecodeError(ctx, t, s, s.codec.isBroken.Store)
	})
	run(t, "DeleteUntransformable", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteExpectedTransformOrDecodeError(ctx, t, s, s.transformer.setBroken)
	})
	run(t, "DeleteUndecodable", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteExpectedTransformOrDecodeError(ctx, t, s, s.codec.isBroken.Store)
	})
	run(t, "DeleteWithSuggestion", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestDeleteWithSuggestionAndMissingExpectedTransformOrDecodeError(ctx, t, s)
	})
	run(t, "WatchWithUnsafeDelete", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchWithUnsafeDelete(ctx, t, s, corruption(ctx))
	})
	run(t, "GetListWithErrorAggregation", func(ctx context.Context, t *testing.T, s *store) {
		s.Interface = etcd3.NewStoreWithUnsafeCorruptObjectDeletion(s.Interface, pods)
		suite.RunTestGetListWithErrorAggregation(ctx, t, s, corruption(ctx))
	})
}

// TestCompaction comes last, since other tests read from the first revision on.
func TestCompaction(t *testing.T) {
	run(t, "List", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestList(ctx, t, s, s.compact, false, s.lists)
	})
	run(t, "ListInconsistentContinuation", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestListInconsistentContinuation(ctx, t, s, s.compact)
	})
	run(t, "CompactRevision", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestCompactRevision(ctx, t, s, s.raiseRevision, s.compact)
	})
	run(t, "WatchFromZero", func(ctx context.Context, t *testing.T, s *store) {
		suite.RunTestWatchFromZero(ctx, t, s, s.compact)
	})
}
