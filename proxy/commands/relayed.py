"""The commands on which rules and moves have no bearing. They are relayed as bytes, without being decoded."""

from typing import Final

_ON_STORED_DATA: Final = """
    godinsert create drop dropDatabase convertToCapped captrunc emptycapped compact autoCompact reIndex validate
    validateDBMetadata dbCheck dbHash dbStats dbstats collStats collstats listDatabases listDatabasesForAllTenants
    planCacheClear planCacheClearFilters planCacheListFilters planCacheSetFilter setQuerySettings removeQuerySettings
    setIndexCommitQuorum createSearchIndexes dropSearchIndex listSearchIndexes updateSearchIndex configureQueryAnalyzer
    cleanupStructuredEncryptionData compactStructuredEncryptionData getQueryableEncryptionCountInfo
    timeseriesCatalogBucketParamsChanged upgradeDowngradeViewlessTimeseries replicateSearchIndexCommand
"""
"""They store what they are given, or tell of storage and not of keys."""
_SESSIONS: Final = """
    hello isMaster ismaster ping authenticate saslStart saslContinue logout connectionStatus whatsmyuri whatsmysni
    startSession refreshSessions killAllSessions killAllSessionsByPattern killOp currentOp commitTransaction
    abortTransaction prepareTransaction coordinateCommitTransaction clusterAbortTransaction clusterCommitTransaction
    clusterGetMore clusterInsert reapLogicalSessionCacheNow refreshLogicalSessionCacheNow releaseMemory
"""
_USERS: Final = """
    createRole createUser dropAllRolesFromDatabase dropAllUsersFromDatabase dropRole dropUser grantPrivilegesToRole
    grantRolesToRole grantRolesToUser invalidateUserCache revokePrivilegesFromRole revokeRolesFromRole
    revokeRolesFromUser rolesInfo updateRole updateUser usersInfo
"""
_SERVER: Final = """
    buildInfo buildinfo clearLog connPoolStats connPoolSync dropConnections features fsync fsyncUnlock getCmdLineOpts
    getChangeStreamState setChangeStreamState getClusterParameter setClusterParameter getDefaultRWConcern
    setDefaultRWConcern getDiagnosticData getLog getParameter setParameter hostInfo listCommands lockInfo logMessage
    logRotate logApplicationMessage profile setProfilingFilterGlobally rotateCertificates rotateFTDC serverStatus
    setFeatureCompatibilityVersion setUserWriteBlockMode shutdown startRecordingTraffic stopRecordingTraffic top
    getLastError getnonce driverOIDTest availableQueryOptions persistenceProviderProperties startTrafficRecording
    stopTrafficRecording getTrafficRecordingStatus
"""
_REPLICATION: Final = """
    appendOplogNote replSetAbortPrimaryCatchUp replSetFreeze replSetGetConfig replSetGetRBID replSetGetStatus
    replSetHeartbeat replSetInitiate replSetMaintenance replSetReconfig replSetRequestVotes replSetResizeOplog
    replSetStepDown replSetStepUp replSetSyncFrom replSetUpdatePosition voteAbortIndexBuild voteCommitIndexBuild
    internalRenameIfOptionsAndIndexesMatch abortShardSplit commitShardSplit forgetShardSplit donorAbortMigration
    donorForgetMigration donorStartMigration recipientForgetMigration recipientSyncData recipientVoteImportedFiles
"""
_SHARDING: Final = """
    addShard addShardToZone removeShard removeShardFromZone updateZoneKeyRange listShards balancerStart balancerStop
    balancerStatus balancerCollectionStatus configureCollectionBalancing enableSharding movePrimary moveChunk moveRange
    setShardVersion waitForOngoingChunkSplits
    moveCollection unshardCollection split splitChunk mergeChunks mergeAllChunksOnShard clearJumboFlag cleanupOrphaned
    cleanupReshardCollection abortReshardCollection commitReshardCollection abortMoveCollection abortUnshardCollection
    checkMetadataConsistency flushRouterConfig getDatabaseVersion getShardMap getShardVersion getShardingReady isdbgrid
    netstat shardingState transitionToShardedCluster transitionFromDedicatedConfigServer
    transitionToDedicatedConfigServer setAllowMigrations repairShardedCollectionChunksHistory changePrimary
    rewriteCollection abortRewriteCollection createUnsplittableCollection untrackUnshardedCollection
    startShardDraining stopShardDraining shardDrainingStatus commitShardRemoval recreateRangeDeletionTasks
    resetPlacementHistory startTransitionToDedicatedConfigServer stopTransitionToDedicatedConfigServer
    commitTransitionToDedicatedConfigServer getTransitionToDedicatedConfigServerStatus
"""
"""No move may touch a shard key, so these see the twin's."""
_FOR_TESTS: Final = """
    configureFailPoint waitForFailPoint cpuload echo httpClientRequest makeSnapshot pinHistoryReplicated replSetTest
    replSetTestEgress setCommittedSnapshot sleep sysprofile testCommandFeatureFlaggedOnLatestFCV testDeprecation
    testDeprecationInVersion2 testRemoval testVersion2 testVersions1And2 testCommandFeatureFlaggedOnLatestFCV83
"""

RELAYED: Final = frozenset(
    " ".join((_ON_STORED_DATA, _SESSIONS, _USERS, _SERVER, _REPLICATION, _SHARDING, _FOR_TESTS)).split()
)
